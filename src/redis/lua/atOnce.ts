/**
 * Makes an algorithm's `take` from its rule. A `take` brings a count up to now and, given a date, charges the calls if they
 * fit. It gives when the first of them fits, the charge's ticket or -1, what is used, and when one more call fits. It
 * gives nothing if they fit only in part, or cannot be dated.
 */
export const takeByRule: string = `
local function takeOf(algorithm)
  local rule = ruleOf(algorithm)
  return rule.unspent, function(s, r, cost, calls, at)
    rule.advance(s, r)
    local fitsAt, ticket = rule.earliest(s, r, cost, 0), -1
    if at and due(fitsAt) then
      if calls > 1 and not due(rule.earliest(s, r, cost, (calls - 1) * cost)) then return end
      if at > now and not rule.canDate(s, r, at) then return end
      ticket = rule.charge(s, r, calls * cost, at)
    end
    s.freshAt = rule.freshAt(s, r)
    return fitsAt, ticket, rule.used(s, r), rule.earliest(s, r, min(r.burst, 1), 0)
  end
end
`

/**
 * The short way, for calls that need only the rates of a limit at which nobody waits or holds anything. They are charged
 * or refused in one step, with the same result as `decide` would have. It writes nothing until it is sure, so it may
 * give up at any point by giving no reply. Most of Redis's time for a gateway is spent here, and a call of a Lua function
 * is dear, so it has few.
 */
export const atOnce: string = `
local function decideAtOnce(key, packed, rates, seq, id, lead, stay, ask)
  local format, time, stored, records = FORMAT, wall, nil, none
  if packed then format, time, stored, records, state = cmsgpack.unpack(packed) else stored, state = {}, {} end
  now = wall + (state.offset or 0)
  if format ~= FORMAT or time > now or state.active or records[id] then return end
  local others, lastSeq = splitReceipts(id)
  -- A holder without a receipt may have a record in the index.
  if lastSeq and lastSeq >= seq or not lastSeq and (state.sweepAt or #others >= MOST_RECEIPT_BYTES) then return end

  local soon, calls, heldUntil = now + (1e-5 + now * 5e-16), ask[1], state.heldUntil or now
  local fitsAt, charges, reply = heldUntil, "", { calls, 1, 0, 0, 0, 0, -1, 0 }
  -- No rate is charged unless all have room, so with several, each is asked first.
  for pass = rates[2] and 1 or 2, 2 do
    local at = pass == 2 and fitsAt <= soon and now + lead
    for place = 1, #rates do
      local r, cost = rates[place], ask[3 + place]
      local s = stored[r.id]
      if not s or s.freshAt <= soon then
        if s and state.indexed then return end
        nonce = (nonce + 1) % 4294967296
        s = r.unspent(nonce)
        stored[r.id] = s
      end
      local earliest, ticket, used, nextAt = r.take(s, r, cost, calls, at, soon)
      if not nextAt or cost == 0 then return end
      if earliest > fitsAt then fitsAt = earliest end
      if ticket >= 0 then charges = charges .. cmsgpack.pack(s.born, ticket, calls * cost) end
      local size = 6 * place - 4
      reply[size + 1], reply[size + 2], reply[size + 3] = exact(used), nextAt == now and 0 or exact(nextAt - now), exact(s.freshAt - now)
      reply[size + 4], reply[size + 5], reply[size + 6] = s.born, -1, ticket
    end
  end
  if charges == "" then
    if stay then return end
    local size, wait = #reply, exact(fitsAt - now)
    reply[1], reply[2], reply[size + 1], reply[size + 2] = 0, 0, 0, 0
    reply[size + 3], reply[size + 4] = heldUntil > now and exact(heldUntil - now) or 0, fitsAt - now < lease and wait or exact(lease)
    reply[size + 5], reply[size + 6] = wait, 1
  end

  local keepUntil = state.keepUntil and state.keepUntil > heldUntil and state.keepUntil or heldUntil
  for _, s in next, stored do
    if s.freshAt > keepUntil then keepUntil = s.freshAt end
  end
  local lifetime = lifetimes[keepUntil - now + 1] or lifetimeUntil(keepUntil)
  if keepUntil <= soon or state.indexed and call("PEXPIRE", index, lifetime) == 0 then return end
  state[SEEN] = others .. pack(RECEIPT, id, seq, now - now % 1 + RECEIPT_OF_GRANTS, #charges, charges)
  packed = cmsgpack.pack(FORMAT, now, stored, records, state)
  call("SET", key, packed, "PX", lifetime)
  written[key] = packed
  return reply
end
`
