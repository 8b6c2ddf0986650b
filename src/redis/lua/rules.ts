/**
 * The arithmetic of `internal/rules`, in Lua. Each maker takes a rate `r` and its stored state `s`, and reads `key`,
 * `now` and `wall` from the enclosing script. Held costs are not known here: they come in as `ahead`.
 */
export const rules: string = `
local function due(at) return at - now <= 1e-5 + now * 5e-16 end
local function slack(limit) return math.min(limit * 1e-9, 1e-3) end
local makers = {}

local function entryField(id, index) return id .. "#" .. string.format("%d", index) end

makers["sliding-window"] = function(r, s)
  s.head, s.tail, s.used = s.head or 1, s.tail or 0, s.used or 0
  local function read(index) return cmsgpack.unpack(redis.call("HGET", key, entryField(r.id, index))) end
  local function write(index, time, cost) redis.call("HSET", key, entryField(r.id, index), cmsgpack.pack(time, cost)) end
  while s.head <= s.tail do
    local time, cost = read(s.head)
    if not due(time + r.window) then break end
    redis.call("HDEL", key, entryField(r.id, s.head))
    s.head, s.used = s.head + 1, s.used - cost
  end
  if s.head > s.tail then s.used = 0 end
  local rule = {}
  function rule.used() return s.used end
  function rule.freshAt() return s.head <= s.tail and s.last + r.window or now end
  function rule.earliest(cost, ahead)
    local full = math.max(0, math.ceil((ahead + cost - slack(r.limit)) / r.limit) - 1)
    local excess = s.used + ahead + cost - full * r.limit - r.limit - slack(r.limit)
    local at, index = now, s.head
    while excess > 0 and index <= s.tail do
      local time, freed = read(index)
      at, excess, index = time + r.window, excess - freed, index + 1
    end
    return at + full * r.window
  end
  function rule.charge(cost)
    s.tail, s.used, s.last = s.tail + 1, s.used + cost, now
    write(s.tail, now, cost)
    return s.tail
  end
  function rule.settle(ticket, change)
    if ticket < s.head then
      if change > 0 then rule.charge(change) end
      return
    end
    local time, cost = read(ticket)
    change = math.max(change, -cost)
    s.used = s.used + change
    write(ticket, time, cost + change)
  end
  return rule
end

makers["token-bucket"] = function(r, s)
  s.missing, s.at, s.charges, s.lows = s.missing or 0, s.at or now, s.charges or 0, s.lows or {}
  local windows = (now - s.at) / r.window
  if r.stepped then
    windows = math.floor(windows)
    if due(s.at + (windows + 1) * r.window) then windows = windows + 1 end
  end
  if windows > 0 then
    s.missing = math.max(0, s.missing - windows * r.limit)
    s.at = r.stepped and s.at + windows * r.window or now
  end
  if s.missing == 0 then s.at = now end
  local lows = s.lows
  local function gainedAt(tokens)
    local margin = slack(math.min(r.limit, r.burst))
    if tokens <= margin then return now end
    return s.at + (r.stepped and math.ceil((tokens - margin) / r.limit) * r.window or tokens * r.window / r.limit)
  end
  local rule = {}
  function rule.used() return s.missing end
  function rule.freshAt() return gainedAt(s.missing) end
  function rule.earliest(cost, ahead) return gainedAt(s.missing + cost + ahead - r.burst) end
  function rule.charge(cost)
    while #lows > 0 and lows[#lows] >= s.missing do lows[#lows] = nil; lows[#lows] = nil end
    -- The state is read whole on each call, so the oldest pairs merge, which can only make a refund smaller.
    if #lows >= 64 then
      lows[4] = math.min(lows[2], lows[4])
      table.remove(lows, 1)
      table.remove(lows, 1)
    end
    s.charges = s.charges + 1
    lows[#lows + 1] = s.charges
    lows[#lows + 1] = s.missing
    s.missing = s.missing + cost
    return s.charges
  end
  function rule.settle(ticket, change)
    if change > 0 then return rule.charge(change) end
    if ticket < 0 then return end
    local refund, later = math.min(-change, s.missing), #lows
    while later > 0 and lows[later - 1] > ticket do refund, later = math.min(refund, lows[later]), later - 2 end
    for index = later + 2, #lows, 2 do lows[index] = lows[index] - refund end
    s.missing = s.missing - refund
    if s.missing == 0 then s.at = now end
  end
  return rule
end

makers["fixed-window"] = function(r, s)
  s.ends, s.spent, s.serial = s.ends or -1e18, s.spent or 0, s.serial or 0
  local function nextEnd() return math.max(now + r.window - (r.align and wall % r.window or 0), s.ends + r.window) end
  local rule = {}
  function rule.used() return due(s.ends) and 0 or s.spent end
  function rule.freshAt() return math.max(now, s.ends) end
  function rule.earliest(cost, ahead)
    local excess = math.min(rule.used(), r.limit) + ahead + cost - r.limit - slack(r.limit)
    if excess <= 0 then return now end
    return (due(s.ends) and nextEnd() or s.ends) + (math.ceil(excess / r.limit) - 1) * r.window
  end
  function rule.charge(cost)
    if due(s.ends) then s.ends, s.spent, s.serial = nextEnd(), 0, s.serial + 1 end
    s.spent = s.spent + cost
    return s.serial
  end
  function rule.settle(ticket, change)
    if change > 0 then rule.charge(change) elseif ticket == s.serial then s.spent = math.max(0, s.spent + change) end
  end
  return rule
end

makers["spaced"] = function(r, s)
  s.from, s.cost, s.serial = s.from or -1e18, s.cost or 0, s.serial or 0
  local function gap(cost) return cost * r.window / r.limit end
  local rule = {}
  function rule.freshAt() return math.max(now, s.from + gap(s.cost)) end
  function rule.used() return due(rule.freshAt()) and 0 or s.cost end
  function rule.earliest(_, ahead) return rule.freshAt() + gap(ahead) end
  function rule.charge(cost)
    s.from, s.cost, s.serial = rule.freshAt(), cost, s.serial + 1
    return s.serial
  end
  function rule.settle(ticket, change)
    if change > 0 and due(rule.freshAt()) then rule.charge(change)
    elseif change > 0 or ticket == s.serial then s.cost = math.max(0, s.cost + change) end
  end
  return rule
end
`
