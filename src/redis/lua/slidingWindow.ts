import { placed, rule } from "./rule.js"

const fields = ["head", "tail", "used", "recent", "sealed", "gone"]

/**
 * A log of (time, cost) pairs. The latest are in `recent`. Each 64 before them are a chunk in the index, and `sealed`
 * has the last time and the sum of each chunk, so a search reads one chunk. Beyond 4096 entries, charges within 1/4096
 * of the window share an entry. That bounds the log, and with it the work of any script.
 */
export const slidingWindow: string = /* @__PURE__ */ rule(
  "sliding-window",
  fields,
  `
  local function chunkName(r, chunk) return "c" .. r.id .. pack(">I6", chunk) end
  local function sealedOffset(s, chunk) return (chunk - floor(s.head / CHUNK)) * PAIR + 1 end
  local function replacePair(text, offset, a, b)
    return sub(text, 1, offset - 1) .. pack("<dd", a, b) .. sub(text, offset + PAIR)
  end

  -- The chunk that was read last: of which count, its number and its entries.
  local readFor, readNumber, read
  local function readChunk(s, r, chunk)
    if readFor ~= s or readNumber ~= chunk then
      local name = chunkName(r, chunk)
      local member = call("ZRANGEBYLEX", index, "[" .. name, "(" .. chunkName(r, chunk + 1), "LIMIT", 0, 1)[1]
      -- A chunk that was evicted counts in full until its last entry expires.
      readFor, readNumber, read = s, chunk, member and sub(member, #name + 1)
        or string.rep(pack("<dd", unpackAt("<d", s.sealed, sealedOffset(s, chunk)), 0), CHUNK)
    end
    return read
  end

  -- An entry's time and cost, its offset, and its chunk if that is sealed.
  local function entry(s, r, place)
    local chunk, text, ends = floor(place / CHUNK), s.recent, s.tail
    if chunk < floor((s.tail - 1) / CHUNK) then text, ends = readChunk(s, r, chunk), (chunk + 1) * CHUNK else chunk = nil end
    local offset = #text - (ends - place) * PAIR + 1
    local time, cost = unpackAt("<dd", text, offset)
    return time, cost, offset, chunk
  end

  local function seal(s, r)
    local sum, last, cost = 0, 0, 0
    for offset = 1, #s.recent, PAIR do
      last, cost = unpackAt("<dd", s.recent, offset)
      sum = sum + cost
    end
    indexAdd({ chunkName(r, s.tail / CHUNK - 1) .. s.recent })
    s.sealed, s.recent = s.sealed .. pack("<dd", last, sum), ""
  end

  -- "gone" is the part of the first sealed chunk that has expired.
  rule.unspent = newLog

  function rule.advance(s, r)
    if s.head == s.tail then return end
    local offset = 1
    while offset < #s.sealed do
      local last, sum = unpackAt("<dd", s.sealed, offset)
      if not due(last + r.window) then break end
      s.used, s.gone, s.head, offset = s.used - sum + s.gone, 0, (floor(s.head / CHUNK) + 1) * CHUNK, offset + PAIR
    end
    if offset > 1 then
      s.sealed = sub(s.sealed, offset)
      indexClear(chunkName(r, 0), chunkName(r, floor(s.head / CHUNK)))
    end
    while s.head < s.tail do
      local time, cost, _, chunk = entry(s, r, s.head)
      if not due(time + r.window) then break end
      s.head, s.used = s.head + 1, s.used - cost
      if chunk then s.gone = s.gone + cost end
    end
    if s.head == s.tail then s.used, s.recent = 0, ""
    elseif s.sealed == "" then s.recent = sub(s.recent, (s.head - s.tail) * PAIR) end
  end

  function rule.used(s) return s.used end
  function rule.freshAt(s, r) return s.head < s.tail and unpackAt("<d", s.recent, #s.recent - PAIR + 1) + r.window or now end

  function rule.earliest(s, r, cost, ahead)
    local room = r.limit + r.slack
    if s.used + ahead + cost <= room then return now end
    local full = max(0, math.ceil((ahead + cost - r.slack) / r.limit) - 1)
    local excess, at, place, gone = s.used + ahead + cost - full * r.limit - room, now, s.head, s.gone
    for offset = 1, #s.sealed, PAIR do
      local last, sum = unpackAt("<dd", s.sealed, offset)
      if sum - gone >= excess then break end
      at, excess, place, gone = last + r.window, excess - sum + gone, (floor(place / CHUNK) + 1) * CHUNK, 0
    end
    for later = place, min(s.tail - 1, place + CHUNK) do
      if excess <= 0 then break end
      local time, freed = entry(s, r, later)
      at, excess = time + r.window, excess - freed
    end
    return at + full * r.window
  end

  function rule.canDate() return true end

  function rule.charge(s, r, cost, at)
    s.used = s.used + cost
    if s.head < s.tail then
      local offset = #s.recent - PAIR + 1
      local last, before = unpackAt("<dd", s.recent, offset)
      if last > at then at = last end
      if s.tail - s.head >= EXACT and floor(at * EXACT / r.window) == floor(last * EXACT / r.window) then
        s.recent = replacePair(s.recent, offset, at, before + cost)
        return s.tail - 1
      end
      if s.tail % CHUNK == 0 then seal(s, r) end
    end
    s.recent, s.tail = s.recent .. pack("<dd", at, cost), s.tail + 1
    return s.tail - 1
  end

  function rule.settle(s, r, ticket, change)
    if ticket < s.head or ticket >= s.tail then
      if change > 0 then rule.charge(s, r, change, now) end
      return
    end
    local time, cost, offset, chunk = entry(s, r, ticket)
    change = max(change, -cost)
    s.used = s.used + change
    if not chunk then
      s.recent = replacePair(s.recent, offset, time, cost + change)
      return
    end
    read = replacePair(read, offset, time, cost + change)
    indexClear(chunkName(r, chunk), chunkName(r, chunk + 1))
    indexAdd({ chunkName(r, chunk) .. read })
    local last, sum = unpackAt("<dd", s.sealed, sealedOffset(s, chunk))
    s.sealed = replacePair(s.sealed, sealedOffset(s, chunk), last, sum + change)
  end
`
)

/** The default algorithm has a `take` of its own, for as long as the log's oldest chunk tells all. Its rule needs the index. */
export const takeFromLog: string = /* @__PURE__ */ placed(
  `
local CHUNK, EXACT, PAIR = 64, 4096, 16

local function newLog(born) return { born, 0, 0, 0, 0, 0, "", "", 0 } end

-- When the entries from an offset on have freed so much. Nothing if they never do.
local function freedAt(log, from, excess, window)
  for offset = from, #log, PAIR do
    local time, cost = unpackAt("<dd", log, offset)
    excess = excess - cost
    if excess <= 0 then return time + window end
  end
end

local function takeFromLog(s, r, cost, calls, at, soon)
  local log, from, window, room, isSealed = s.recent, 1, r.window, r.limit + r.slack, s.sealed ~= ""
  if isSealed then
    local name = pack(">c0c0I6", "c", r.id, (s.head - s.head % CHUNK) / CHUNK)
    log = call("ZRANGEBYLEX", index, "[" .. name, "+", "LIMIT", "0", "1")[1]
    if not log or sub(log, 1, #name) ~= name then return end
    -- A chunk lacks the entries that had expired before it was sealed.
    from = #log - (CHUNK - s.head % CHUNK) * PAIR + 1
  end
  while from < #log do
    local time, freed = unpackAt("<dd", log, from)
    if time + window > soon then break end
    s.head, s.used, s.gone, from = s.head + 1, s.used - freed, isSealed and s.gone + freed or s.gone, from + PAIR
    if from > #log then return end
  end
  if not isSealed and from > 1 then
    log, from = sub(log, from), 1
    s.recent = log
  end

  local fitsAt, ticket, used, entries = now, -1, s.used, s.tail - s.head
  if used + cost > room then
    fitsAt = freedAt(log, from, used + cost - room, window)
    if not fitsAt then return end
  elseif at then
    used, ticket = used + calls * cost, s.tail
    if used > room or entries >= EXACT or entries > 0 and ticket % CHUNK == 0 then return end
    if s.freshAt > at + window then at = unpackAt("<d", s.recent, #s.recent - PAIR + 1) end
    s.freshAt, s.tail, s.used, s.recent = at + window, ticket + 1, used, s.recent .. pack("<dd", at, calls * cost)
  elseif entries == 0 then s.freshAt = now end
  local excess = used + (r.burst < 1 and r.burst or 1) - room
  return fitsAt, ticket, used, excess <= 0 and now or freedAt(isSealed and log or s.recent, from, excess, window)
end
`,
  fields
)
