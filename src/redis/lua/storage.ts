/** A limit's state and index, as the whole decision reads and writes them. Its time never goes back, even if the server's does. */
export const storage: string = `
-- The limit's counts, the rates of those that are opened, and its records that are not in the index, and whether it has a key.
local stored, opened, records, exists

local function shortId(id) return sub(redis.sha1hex(id), 1, 7) end
local function newBirth()
  nonce = (nonce + 1) % 4294967296
  return nonce
end

-- A state and its index move between shards one after the other. Redis refuses this command meanwhile.
local function checkNotMoving()
  local result = #KEYS == 1 and redis.pcall("EXISTS", unpack(keys))
  if type(result) == "table" then error("MOVING " .. result.err, 0) end
end

-- The index is a sorted set whose scores are all 0, and so a map in the order of its members' bytes.
local function indexRange(prefix, count)
  if not state.indexed then return none end
  return call("ZRANGEBYLEX", index, "[" .. prefix, "(" .. prefix .. "\\255\\255", "LIMIT", 0, count)
end
local function indexAdd(members)
  if not state.indexed then
    checkNotMoving()
    call("UNLINK", index)
  end
  local arguments = {}
  for place, member in ipairs(members) do arguments[2 * place - 1], arguments[2 * place] = "0", member end
  call("ZADD", index, unpack(arguments))
  state.indexed = (state.indexed or 0) + #members
end
local function indexRemove(members)
  state.indexed = state.indexed - call("ZREM", index, unpack(members))
end
local function indexClear(from, to)
  if state.indexed then state.indexed = state.indexed - call("ZREMRANGEBYLEX", index, "[" .. from, "(" .. to) end
end

-- A plan's kind is the same for all plans that draw on the same counts.
local function planOf(text)
  local plan = readPlan(text)
  if plan.kind then return plan end
  plan.text, plan.kind = text, plan.cap > 0 and "cap" or ""
  for _, r in ipairs(plan.rates) do r.rule, plan.kind = ruleOf(r.algorithm), plan.kind .. r.id end
  return plan
end

-- The count of a rate, brought up to now. It is the rate's "made" if the limit had none.
local function open(r)
  local s = stored[r.id]
  if opened[r.id] then return s end
  if not s then
    s = r.rule.unspent(newBirth())
    r.made = s
  elseif #s == 3 then
    local held = s.held
    s = r.rule.unspent(s.born)
    s.held = held
  end
  stored[r.id], opened[r.id] = s, r
  r.rule.advance(s, r)
  return s
end

-- Of a count with held costs, the first three places stay.
local function dropRate(id)
  local s = stored[id]
  indexClear("c" .. id, "c" .. id .. "\\255")
  stored[id] = s.held > 0 and { newBirth(), 0, s.held } or nil
end

-- Gives the time of the last script, if there was one.
local function load(packed)
  opened, exists = {}, packed
  if not packed then
    now, state, stored, records = wall, {}, {}, {}
    return
  end
  local format, time
  format, time, stored, records, state = cmsgpack.unpack(packed)
  if format ~= FORMAT then error("unknown state format " .. tostring(format), 0) end
  if time - wall > (state.offset or 0) then state.offset = time - wall end
  now = max(time, wall + (state.offset or 0))
  if state.indexed then checkNotMoving() end
  if state.indexed and call("EXISTS", index) == 0 then
    -- The index was evicted. Holders say again what they hold with their next report.
    records, state = {}, { offset = state.offset, heldUntil = state.heldUntil, keepUntil = state.keepUntil, [SEEN] = state[SEEN] }
    for _, s in pairs(stored) do s.held = 0 end
  end
  for id, s in pairs(stored) do
    if s.held == 0 and due(s.freshAt) then dropRate(id) end
  end
  return time
end

-- Stores the state for as long as it differs from none.
local function save(key)
  if not state.active then state.permits, state.waiting, state.places, state.activeUntil = nil, nil, nil, nil end
  if state.heldUntil and due(state.heldUntil) then state.heldUntil = nil end
  if state.keepUntil and due(state.keepUntil) then state.keepUntil = nil end
  if state.indexed == 0 then state.indexed, state.sweepAt = nil, nil end
  local keepUntil = max(state.heldUntil or 0, state.activeUntil or 0, state.keepUntil or 0)
  for id, s in pairs(stored) do
    local r = opened[id]
    if r then s.freshAt, s.held = r.rule.freshAt(s, r), state.active and s.held or 0 end
    keepUntil = max(keepUntil, s.freshAt)
  end
  if due(keepUntil) then
    if exists then call("UNLINK", key) end
    if state.indexed then call("UNLINK", index) end
    written[key] = false
    return
  end
  written[key] = cmsgpack.pack(FORMAT, now, stored, records, state)
  call("SET", key, written[key], "PX", lifetimeUntil(keepUntil))
  if state.indexed then call("PEXPIRE", index, lifetimeUntil(keepUntil)) end
end
`
