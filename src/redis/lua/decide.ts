/** The whole decision: sweep, apply the report, deal out what is free, and record the outcome. */

/** Applies what the reporting process has done since its last report. */
const update = `
local function refund(plan, paid)
  for at = 1, #paid, 3 do
    for _, r in ipairs(plan.rates) do
      local s = open(r)
      if s.born == paid[at] then r.rule.settle(s, r, paid[at + 1], -paid[at + 2]) end
    end
  end
end

local function reset()
  for id in pairs(stored) do dropRate(id) end
  -- The key stays for a while, so that a copy of this report does not reset it again.
  opened, state.heldUntil, state.keepUntil = {}, nil, max(state.keepUntil or 0, now + lease)
end

-- "tickets" is set if Redis has the report's charges and refunds already. Gives the tickets of its charges.
local function book(plan, news, tickets)
  if news.reset then reset() end
  if news.hold > 0 then state.heldUntil = max(state.heldUntil or 0, now + news.hold) end
  add("permits", news.permits)
  local booked = {}
  for place, r in ipairs(plan.rates) do
    local s, rate = open(r), news.rates[place]
    addHeld(r, rate.held)
    if opened[r.id].made == s and rate.seed > 0 then r.rule.charge(s, r, rate.seed, now) end
    if not tickets then
      for _, each in ipairs(rate.settlements) do
        r.rule.settle(s, r, each.born == s.born and each.ticket or -1, each.change)
        booked[s.born] = -1
      end
      if rate.spent > 0 then booked[s.born] = r.rule.charge(s, r, rate.spent, now) end
      if rate.returns and r.rule.used(s, r) <= r.slack then
        dropRate(r.id)
        opened[r.id] = nil
      end
    end
  end
  return tickets or next(booked) and booked or nil
end
`

/** Decides one report. */
const decision = `
-- The sum of one field of the asks over the calls that were granted.
local function grantedOf(me, field)
  local sum = me.ask and (me.ask[1] - me.left) * me.ask[field] or 0
  for each = 1, me.next - 1 do sum = sum + me.asks[each][1] * me.asks[each][field] end
  return sum
end

local function canDate(plan, at)
  for _, r in ipairs(plan.rates) do
    if at > now and not r.rule.canDate(open(r), r, at) then return false end
  end
  return true
end

-- Turns the grants into charges dated "at" or, without that, into what the record holds.
local function keepGrants(record, plan, news, me, at)
  local more, paid, permits, held, holds = record.more, record.paid, news and news.permits or 0, {}, false
  for place, r in ipairs(plan.rates) do
    local cost = grantedOf(me, 3 + place)
    if at and cost > 0 then
      local s = open(r)
      addHeld(r, -cost)
      paid[#paid + 1], paid[#paid + 2], paid[#paid + 3] = s.born, r.rule.charge(s, r, cost, at), cost
      cost = 0
    end
    held[place] = cost + (news and news.rates[place].held or 0)
    holds = holds or held[place] > 0
  end
  if plan.cap > 0 then permits = permits + grantedOf(me, 2) end
  if holds or permits > 0 then more.permits, more.held, more.leaseEnd = permits, held, now + lease end
end

local function turnOf(me, waiting, askAt)
  local count = me.left
  for each = me.next + 1, #me.asks do
    if me.asks[each][3] == me.ask[3] then count = count + me.asks[each][1] end
  end
  return {
    ask = me.ask, count = count, offered = 0, place = me.place, waiting = max(1, waiting),
    askAt = askAt, lapse = askAt + grace, grace = grace, channel = channel
  }
end

-- Adds each rate to a reply.
local function describe(reply, plan, record)
  for _, r in ipairs(plan.rates) do
    local s, rule, size, grantTicket = open(r), r.rule, #reply, -1
    for at = 1, #record.paid, 3 do
      if record.paid[at] == s.born then grantTicket = record.paid[at + 1] end
    end
    local freshAt = max(rule.freshAt(s, r), s.held > 0 and rule.earliest(s, r, r.burst, s.held) or now)
    reply[size + 1], reply[size + 2] = exact(rule.used(s, r) + s.held), exact(rule.earliest(s, r, min(r.burst, 1), s.held) - now)
    reply[size + 3], reply[size + 4] = exact(freshAt - now), s.born
    reply[size + 5], reply[size + 6] = (record.more.tickets or none)[s.born] or -1, grantTicket
  end
end

local function decide(key, packed, oldKey, planText, seq, report)
  local _, id, first, lead, waiting, stay, asks, news = unpack(report)
  local plan, since = planOf(planText), load(packed)
  local old = not since and anyOld and call("HGET", oldKey, "state")
  if old then since = migrate(oldKey, old, plan) end
  local before, turn, tickets
  if since then
    if sweep(since) then sweep(now) end
    before = readRecord(id)
  end
  if before then
    if before.seq >= seq then
      save(key)
      return none
    end
    eraseRecord(before)
    tally(before.more, -1)
    turn = before.more.turn
    -- The holder never heard the answer to a report from "first" on, so it has not used what that granted.
    local unheard = first and before.seq >= first
    if unheard then refund(plan, before.paid) end
    refund(plan, before.more.presumed or none)
    tickets = unheard and (before.more.tickets or none) or nil
  end
  if news then tickets = book(plan, news, tickets) end

  local me = { plan = plan, asks = asks, next = 1, ask = asks[1], left = asks[1] and asks[1][1], granted = 0, stay = stay }
  deal(me, turn, turn and before.more.plan == plan.text)

  local more = { tickets = tickets and next(tickets) and tickets or nil }
  local record = { id = id, seq = seq, ends = floor(now) + (more.tickets and RECEIPT_OF_CHARGES or RECEIPT_OF_GRANTS), paid = {}, more = more }
  local dated = lead >= 0 and me.granted > 0 and canDate(plan, now + lead)
  keepGrants(record, plan, news, me, dated and now + lead)

  local othersWaiting, askIn, earliestIn = state.waiting or 0, -1, 0
  if me.ask then
    local earliest = fitsAt(plan, me.ask, 1)
    local askAt = max(now, min(me.wakeAt or huge, me.leads and huge or now + lease))
    if not stay then askAt = max(now, min(earliest > now and earliest or huge, now + lease)) end
    askIn, earliestIn = askAt - now, due(earliest) and 0 or earliest - now
    if stay then
      more.turn = turnOf(me, waiting - me.granted, askAt)
      add("waiting", more.turn.waiting)
    end
  end
  if more.turn or more.leaseEnd then
    more.plan = plan.text
    add("active", 1)
  end
  local reply = { me.granted, dated and 1 or 0 }
  describe(reply, plan, record)
  local size = #reply
  reply[size + 1], reply[size + 2], reply[size + 3] = exact(state.permits or 0), othersWaiting, exact(max(0, (state.heldUntil or 0) - now))
  reply[size + 4], reply[size + 5], reply[size + 6] = exact(askIn), exact(earliestIn), me.leads and 0 or 1
  if before or first or news or asks[1] then writeRecord(record) end
  save(key)
  return reply
end

`

/** Defines `decide`. */
export const decide: string = update + decision
