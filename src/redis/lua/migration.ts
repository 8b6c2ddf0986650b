/**
 * Takes over a limit's state of format 1, the first time the limit is used. That key is only read, so processes of the
 * release that wrote it go on undisturbed.
 */
export const migration: string = `
local function migrate(oldKey, packed, plan)
  local MOST_ENTRIES = 1024
  -- The names that format 1 had for the places of a count. A sliding window's log was kept apart.
  local FIELDS = {
    ["token-bucket"] = { "missing", "at", "charges", "lows" },
    ["fixed-window"] = { "ends", "spent", "serial" },
    spaced = { "from", "cost", "serial" }
  }
  local old = cmsgpack.unpack(packed)
  if old.format ~= 1 then error("unknown state format " .. tostring(old.format), 0) end
  local offset = max(old.offset, old.time - wall)
  now, state.offset = wall + offset, offset > 0 and offset or nil
  state.heldUntil = old.heldUntil
  -- While the old key lasts, this one must, or it would be taken over again.
  state.keepUntil = now + max(0, call("PTTL", oldKey) - 1)

  -- Old ids are JSON and a number. The limit is not stored: it is this process's, if that has the rate.
  local function rateOf(id)
    for _, r in ipairs(cjson.decode(plan.text).rates) do
      if r.id == id then return r end
    end
    local algorithm, window, _, variant = unpack(cjson.decode(string.match(id, "^(.*%])")))
    return { id = id, algorithm = algorithm, window = window, limit = 1, burst = 1, stepped = variant, align = variant }
  end

  local function entries(id, from, to)
    local fields = {}
    for place = from, to do fields[#fields + 1] = string.format("%s#%d", id, place) end
    return #fields > 0 and call("HMGET", oldKey, unpack(fields)) or none
  end

  local function copyLog(id, r, s, from)
    local live, past = from.head, from.tail + 1
    while live < past do
      local middle = floor((live + past) / 2)
      if due(cmsgpack.unpack(entries(id, middle, middle)[1]) + r.window) then live = middle + 1 else past = middle end
    end
    local first = max(live, from.tail - MOST_ENTRIES + 1)
    local latest, rest = entries(id, first, from.tail), 0
    if first > live then
      -- Too many to read: the older ones count with the first that is read.
      rest = from.used
      for _, list in ipairs({ latest, entries(id, from.head, min(live, from.head + MOST_ENTRIES) - 1) }) do
        for _, entry in ipairs(list) do rest = rest - select(2, cmsgpack.unpack(entry)) end
      end
    end
    for _, entry in ipairs(latest) do
      local time, cost = cmsgpack.unpack(entry)
      r.rule.charge(s, r, cost + max(0, rest), time)
      rest = 0
    end
  end

  for id, from in pairs(old.rates) do
    local r = rateOf(id)
    r.id, r.slack, r.rule = shortId(id), 0, ruleOf(r.algorithm)
    local s, fields = r.rule.unspent(newBirth()), FIELDS[r.algorithm]
    for place, name in ipairs(fields or none) do s[3 + place] = from[name] or s[3 + place] end
    if not fields then copyLog(id, r, s, from) end
    stored[r.id], s.freshAt = s, from.keepUntil
  end

  local function hold(id, permits, costs, leaseEnd)
    local rates, held = {}, {}
    for rate, cost in pairs(costs) do
      local r = rateOf(rate)
      rates[#rates + 1], held[#held + 1] = r, cost
      local values = stored[shortId(rate)] or { newBirth(), 0, 0 }
      stored[shortId(rate)], values[3] = values, values[3] + cost
    end
    add("active", 1)
    add("permits", permits)
    local text = cjson.encode({ cap = 0, rates = rates })
    writeRecord({ id = id, seq = 0, ends = 0, paid = {}, more = { plan = text, permits = permits, held = held, leaseEnd = leaseEnd } })
  end
  for id, holder in pairs(old.processes) do
    if holder.holds then hold(id, holder.permits, holder.held, holder.leaseEnd) end
  end
  if next(old.owed) then hold("owed", 0, old.owed, now) end
  return old.time
end
`
