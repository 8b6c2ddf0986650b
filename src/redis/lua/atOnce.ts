/**
 * The short way, for calls that need only the rates of a limit at which nobody waits or holds anything. They are charged
 * or refused in one step, with the same result as `decide` would have. It writes nothing until it is sure, so it may
 * give up at any point by giving no reply.
 */
export const atOnce: string = `
-- Brings a count up to now and, given a date, charges calls that fit. Gives when the first of them fits, the charge's
-- ticket, what is used, and when one more call fits. Gives nothing if they fit only in part or cannot be dated.
local function take(s, r, cost, calls, at)
  local rule, ticket = ruleOf(r.algorithm), -1
  rule.advance(s, r)
  local fitsAt = rule.earliest(s, r, cost, 0)
  if at and due(fitsAt) then
    if calls > 1 and not due(rule.earliest(s, r, cost, (calls - 1) * cost)) then return end
    if at > now and not rule.canDate(s, r, at) then return end
    ticket = rule.charge(s, r, calls * cost, at)
  end
  s.freshAt = rule.freshAt(s, r)
  return fitsAt, ticket, rule.used(s, r), rule.earliest(s, r, min(r.burst, 1), 0)
end

local function decideAtOnce(key, rates, seq, id, lead, stay, ask)
  local format, time, stored, records = FORMAT, wall, nil, nil
  if states[key] then format, time, stored, records, state = cmsgpack.unpack(states[key])
  elseif anyOld then return
  else stored, records, state = {}, none, {} end
  now = wall + (state.offset or 0)
  if format ~= FORMAT or time > now or state.active or records[id] then return end
  local others, lastSeq = splitReceipts(id)
  -- A holder without a receipt may have a record in the index.
  if lastSeq and lastSeq >= seq or not lastSeq and (state.sweepAt or #others >= MOST_RECEIPT_BYTES) then return end

  -- No rate is charged unless all have room, so with several, each is asked first.
  local calls, fitsAt, charges, reply = ask[1], state.heldUntil or now, "", { 0, 0, 0, 0, 0, 0, 0, 0 }
  for pass = #rates > 1 and 1 or 2, 2 do
    local at = pass == 2 and due(fitsAt) and now + lead
    for place = 1, #rates do
      local r, cost = rates[place], ask[3 + place]
      local s, short = stored[r.id], shortWays[r.algorithm]
      if cost == 0 then return end
      if not s or due(s.freshAt) then
        if s and state.indexed then return end
        s = (short or ruleOf(r.algorithm)).unspent(newBirth())
        stored[r.id] = s
      end
      local earliest, ticket, used, nextAt = (short and short.take or take)(s, r, cost, calls, at)
      if not nextAt then return end
      if earliest > fitsAt then fitsAt = earliest end
      if ticket >= 0 then charges = charges .. cmsgpack.pack(s.born, ticket, calls * cost) end
      local size = 6 * place - 4
      reply[size + 1], reply[size + 2], reply[size + 3] = exact(used), shownIn(nextAt, r, lead), shownIn(s.freshAt, r, lead)
      reply[size + 4], reply[size + 5], reply[size + 6] = s.born, -1, ticket
    end
  end
  if charges ~= "" then reply[1], reply[2] = calls, 1
  elseif stay then return
  else
    local size, wait = #reply, fitsAt - now
    reply[size + 1], reply[size + 2], reply[size + 3] = 0, 0, exact(max(0, (state.heldUntil or 0) - now))
    reply[size + 4], reply[size + 5], reply[size + 6] = exact(min(wait, lease)), exact(wait), 1
  end

  local keepUntil = max(state.heldUntil or 0, state.keepUntil or 0)
  for _, s in next, stored do
    if s.freshAt > keepUntil then keepUntil = s.freshAt end
  end
  local lifetime = lifetimeUntil(keepUntil)
  if due(keepUntil) or state.indexed and call("PEXPIRE", index, lifetime) == 0 then return end
  state[SEEN] = others .. pack(RECEIPT, id, seq, now - now % 1 + RECEIPT_OF_GRANTS, #charges, charges)
  local packed = cmsgpack.pack(FORMAT, now, stored, records, state)
  call("SET", key, packed, "PX", lifetime)
  states[key] = packed
  return reply
end
`
