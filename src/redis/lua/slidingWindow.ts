/**
 * A log of (time, cost) pairs. The latest are in `recent`. Each 64 before them are a chunk in the index, and `sealed`
 * has the last time and the sum of each chunk, so a search reads one chunk. Beyond 4096 entries, charges within 1/4096
 * of the window share an entry. That bounds the log, and with it the work of any script.
 */
export const slidingWindow: string = `
makers["sliding-window"] = function(rule)
  local CHUNK, EXACT, PAIR = 64, 4096, 16

  local function chunkName(s, chunk) return "c" .. s.id .. pack(">I6", chunk) end
  local function sealedOffset(s, chunk) return (chunk - floor(s.head / CHUNK)) * PAIR + 1 end
  local function replacePair(text, offset, a, b)
    return string.sub(text, 1, offset - 1) .. pack("<dd", a, b) .. string.sub(text, offset + PAIR)
  end

  local function readChunk(s, chunk)
    if s.chunk ~= chunk then
      local name = chunkName(s, chunk)
      local member = call("ZRANGEBYLEX", index, "[" .. name, "(" .. chunkName(s, chunk + 1), "LIMIT", 0, 1)[1]
      -- A chunk that was evicted counts in full until its last entry expires.
      s.chunk, s.text = chunk, member and string.sub(member, #name + 1)
        or string.rep(pack("<dd", unpackAt("<d", s.sealed, sealedOffset(s, chunk)), 0), CHUNK)
    end
    return s.text
  end

  -- An entry's time and cost, its offset, and its chunk if that is sealed.
  local function entry(s, place)
    local chunk, text, ends = floor(place / CHUNK), s.recent, s.tail
    if chunk < floor((s.tail - 1) / CHUNK) then text, ends = readChunk(s, chunk), (chunk + 1) * CHUNK else chunk = nil end
    local offset = #text - (ends - place) * PAIR + 1
    local time, cost = unpackAt("<dd", text, offset)
    return time, cost, offset, chunk
  end

  local function seal(s)
    local sum, last, cost = 0, 0, 0
    for offset = 1, #s.recent, PAIR do
      last, cost = unpackAt("<dd", s.recent, offset)
      sum = sum + cost
    end
    indexAdd({ chunkName(s, s.tail / CHUNK - 1) .. s.recent })
    s.sealed, s.recent = s.sealed .. pack("<dd", last, sum), ""
  end

  -- "gone" is the part of the first sealed chunk that has expired.
  function rule.load(s, v)
    s.head, s.tail, s.used, s.recent, s.sealed, s.gone, s.chunk = v[4] or 0, v[5] or 0, v[6] or 0, v[7] or "", v[8] or "", v[9] or 0, false
  end
  function rule.save(s, freshAt, held) return { s.born, freshAt, held, s.head, s.tail, s.used, s.recent, s.sealed, s.gone } end

  function rule.advance(s, r)
    if s.head == s.tail then return end
    local offset = 1
    while offset < #s.sealed do
      local last, sum = unpackAt("<dd", s.sealed, offset)
      if not due(last + r.window) then break end
      s.used, s.gone, s.head, offset = s.used - sum + s.gone, 0, (floor(s.head / CHUNK) + 1) * CHUNK, offset + PAIR
    end
    if offset > 1 then
      s.sealed = string.sub(s.sealed, offset)
      indexClear(chunkName(s, 0), chunkName(s, floor(s.head / CHUNK)))
    end
    while s.head < s.tail do
      local time, cost, _, chunk = entry(s, s.head)
      if not due(time + r.window) then break end
      s.head, s.used = s.head + 1, s.used - cost
      if chunk then s.gone = s.gone + cost end
    end
    if s.head == s.tail then s.used, s.recent = 0, ""
    elseif s.sealed == "" then s.recent = string.sub(s.recent, (s.head - s.tail) * PAIR) end
  end

  function rule.used(s) return s.used end
  function rule.freshAt(s, r) return s.head < s.tail and unpackAt("<d", s.recent, #s.recent - PAIR + 1) + r.window or now end

  function rule.earliest(s, r, cost, ahead)
    local room = r.limit + slack(r.limit)
    if s.used + ahead + cost <= room then return now end
    local full = max(0, math.ceil((ahead + cost - slack(r.limit)) / r.limit) - 1)
    local excess, at, place, gone = s.used + ahead + cost - full * r.limit - room, now, s.head, s.gone
    for offset = 1, #s.sealed, PAIR do
      local last, sum = unpackAt("<dd", s.sealed, offset)
      if sum - gone >= excess then break end
      at, excess, place, gone = last + r.window, excess - sum + gone, (floor(place / CHUNK) + 1) * CHUNK, 0
    end
    for later = place, min(s.tail - 1, place + CHUNK) do
      if excess <= 0 then break end
      local time, freed = entry(s, later)
      at, excess = time + r.window, excess - freed
    end
    return at + full * r.window
  end

  function rule.canDate() return true end

  function rule.charge(s, r, cost, at)
    s.used = s.used + cost
    if s.head < s.tail then
      local last, before, offset = entry(s, s.tail - 1)
      at = max(at, last)
      if s.tail - s.head >= EXACT and floor(at * EXACT / r.window) == floor(last * EXACT / r.window) then
        s.recent = replacePair(s.recent, offset, at, before + cost)
        return s.tail - 1
      end
      if s.tail % CHUNK == 0 then seal(s) end
    end
    s.recent, s.tail = s.recent .. pack("<dd", at, cost), s.tail + 1
    return s.tail - 1
  end

  function rule.settle(s, r, ticket, change)
    if ticket < s.head or ticket >= s.tail then
      if change > 0 then rule.charge(s, r, change, now) end
      return
    end
    local time, cost, offset, chunk = entry(s, ticket)
    change = max(change, -cost)
    s.used = s.used + change
    if not chunk then
      s.recent = replacePair(s.recent, offset, time, cost + change)
      return
    end
    s.text = replacePair(s.text, offset, time, cost + change)
    indexClear(chunkName(s, chunk), chunkName(s, chunk + 1))
    indexAdd({ chunkName(s, chunk) .. s.text })
    local last, sum = unpackAt("<dd", s.sealed, sealedOffset(s, chunk))
    s.sealed = replacePair(s.sealed, sealedOffset(s, chunk), last, sum + change)
  end
  return rule
end
`
