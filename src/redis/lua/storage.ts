/** Reads and writes a limit's state. Its time never goes back, even if the server's clock does. */
export const storage: string = `
local FORMAT = 2

-- The batch's states as they are now, and whether any of its limits has a key of format 1.
local states, anyOld = {}, call("EXISTS", unpack(KEYS, 2 * limits + 1)) > 0
for place, packed in ipairs(call("MGET", unpack(KEYS, 1, limits))) do states[KEYS[place]] = packed end

local function dropRate(id)
  indexClear("c" .. id, "c" .. id .. "\\255")
  stored[id] = stored[id][3] > 0 and { newBirth(), 0, stored[id][3] } or nil
end

-- Gives the time of the last script, if there was one.
local function load(key)
  opened = {}
  if not states[key] then
    now, state, stored, records = wall, {}, {}, {}
    return
  end
  local format, time
  format, time, stored, records, state = cmsgpack.unpack(states[key])
  if format ~= FORMAT then error("unknown state format " .. tostring(format), 0) end
  if time - wall > (state.offset or 0) then state.offset = time - wall end
  now = max(time, wall + (state.offset or 0))
  if state.indexed and call("EXISTS", index) == 0 then
    -- The index was evicted. Holders say again what they hold with their next report.
    records, state = {}, { offset = state.offset, heldUntil = state.heldUntil, keepUntil = state.keepUntil }
    for _, values in pairs(stored) do values[3] = 0 end
  end
  for id, values in pairs(stored) do
    if values[3] == 0 and due(values[2]) then dropRate(id) end
  end
  return time
end

local lifetimes = {}

local function write(key, packed, lifetime)
  states[key] = packed
  call("SET", key, packed, "PX", lifetime)
end

-- Stores the state for as long as it differs from none, and gives that time.
local function save(key)
  local keepUntil = 0
  if next(state) then
    if not state.active then state.permits, state.waiting, state.places, state.activeUntil = nil, nil, nil, nil end
    if state.heldUntil and due(state.heldUntil) then state.heldUntil = nil end
    if state.keepUntil and due(state.keepUntil) then state.keepUntil = nil end
    if state.indexed == 0 then state.indexed, state.sweepAt = nil, nil end
    keepUntil = max(state.heldUntil or 0, state.activeUntil or 0, state.keepUntil or 0)
  end
  for id, s in next, opened do stored[id] = s.r.rule.save(s, s.r.rule.freshAt(s, s.r), state.active and s.held or 0) end
  for _, values in next, stored do
    if values[2] > keepUntil then keepUntil = values[2] end
  end
  if due(keepUntil) then
    if states[key] or state.indexed then call("UNLINK", key, index) end
    states[key] = false
    return
  end
  local span = min(math.ceil(keepUntil - now) + 1, 1e15)
  lifetimes[span] = lifetimes[span] or string.format("%d", span)
  write(key, cmsgpack.pack(FORMAT, now, stored, records, state), lifetimes[span])
  if state.indexed then call("PEXPIRE", index, lifetimes[span]) end
  return lifetimes[span]
end
`
