/** The one script. It decides a list of reports; `wire.ts` has their form, and docs/redis.md what is stored. */
import { basics } from "./basics.js"
import { counters } from "./counters.js"
import { line } from "./line.js"
import { migration } from "./migration.js"
import { records } from "./records.js"
import { slidingWindow } from "./slidingWindow.js"

/** Reads and writes a limit's state. Its time never goes back, even if the server's clock does. */
const storage = `
local FORMAT = 2

local function dropRate(id)
  indexClear("c" .. id, "c" .. id .. "\\255")
  stored[id] = stored[id][3] > 0 and { newBirth(), 0, stored[id][3] } or nil
end

-- Gives the time of the last script, if there was one.
local function load(key, oldKey, plan)
  local packed = call("GET", key)
  opened = {}
  if not packed then
    now, state, stored, records = wall, {}, {}, {}
    packed = call("HGET", oldKey, "state")
    return packed and migrate(oldKey, packed, plan)
  end
  local format, time
  format, time, stored, records, state = cmsgpack.unpack(packed)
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

-- Stores the state for as long as it differs from none.
local function save(key, existed)
  if not state.active then state.permits, state.waiting, state.places, state.activeUntil = nil, nil, nil, nil end
  if state.heldUntil and due(state.heldUntil) then state.heldUntil = nil end
  if state.indexed == 0 then state.indexed, state.sweepAt = nil, nil end
  local keepUntil = max(state.heldUntil or 0, state.activeUntil or 0, state.keepUntil or 0)
  for id, s in pairs(opened) do
    stored[id] = { s.born, s.r.rule.freshAt(s, s.r), state.active and s.held or 0, s.r.rule.save(s) }
  end
  for _, values in pairs(stored) do keepUntil = max(keepUntil, values[2]) end
  if due(keepUntil) then
    if existed or state.indexed then call("UNLINK", key, index) end
    return
  end
  local lifetime = string.format("%d", min(math.ceil(keepUntil - now) + 1, 1e15))
  call("SET", key, cmsgpack.pack(FORMAT, now, stored, records, state), "PX", lifetime)
  if state.indexed then call("PEXPIRE", index, lifetime) end
end
`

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
  for id, s in pairs(opened) do stored[id] = { s.born, 0, s.held } end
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
    if s.new and rate.seed > 0 then r.rule.charge(s, r, rate.seed, now) end
    if not tickets then
      for _, each in ipairs(rate.settlements) do
        r.rule.settle(s, r, each.born == s.born and each.ticket or -1, each.change)
        booked[s.born] = -1
      end
      if rate.spent > 0 then booked[s.born] = r.rule.charge(s, r, rate.spent, now) end
    end
  end
  return tickets or next(booked) and booked or nil
end
`

/** Decides one report. */
const decide = `
local RECEIPT_OF_GRANTS, RECEIPT_OF_CHARGES = 60000, 600000

local function canDate(plan, at)
  for _, r in ipairs(plan.rates) do
    if at > now and not r.rule.canDate(open(r), r, at) then return false end
  end
  return true
end

-- Turns the grants into charges dated "at" or, without that, into what the record holds.
local function keepGrants(record, plan, news, asks, counts, at)
  local more, paid, permits, held, holds = record.more, record.paid, news and news.permits or 0, {}, false
  for place, r in ipairs(plan.rates) do
    local cost = 0
    for each, ask in ipairs(asks) do cost = cost + (counts[each] - ask[1]) * ask[3 + place] end
    if at and cost > 0 then
      local s = open(r)
      addHeld(r, -cost)
      paid[#paid + 1], paid[#paid + 2], paid[#paid + 3] = s.born, r.rule.charge(s, r, cost, at), cost
      cost = 0
    end
    held[place] = cost + (news and news.rates[place].held or 0)
    holds = holds or held[place] > 0
  end
  if plan.cap > 0 then
    for each, ask in ipairs(asks) do permits = permits + (counts[each] - ask[1]) * ask[2] end
  end
  if holds or permits > 0 then more.permits, more.held, more.leaseEnd = permits, held, now + lease end
end

local function turnOf(me, waiting, askAt)
  local count = 0
  for each = me.next, #me.asks do
    if me.asks[each][3] == me.ask[3] then count = count + me.asks[each][1] end
  end
  return {
    ask = me.ask, count = count, offered = 0, place = me.place, waiting = max(1, waiting),
    askAt = askAt, lapse = askAt + grace, grace = grace, channel = channel
  }
end

local function describeRates(reply, plan, record, lead)
  for _, r in ipairs(plan.rates) do
    local s, rule, size, paidTicket = open(r), r.rule, #reply, -1
    for at = 1, #record.paid, 3 do
      if record.paid[at] == s.born then paidTicket = record.paid[at + 1] end
    end
    local nextIn = rule.earliest(s, r, min(1, r.burst), s.held) - now
    local resetIn = max(rule.freshAt(s, r), s.held > 0 and rule.earliest(s, r, r.burst, s.held) or now) - now
    -- Stats show a charge as of now, not as of its date, so that an hour's limit never resets in 3601 s.
    local early = r.align and 0 or lead
    reply[size + 1], reply[size + 2] = rule.used(s, r) + s.held, nextIn > 2 * early and nextIn - early or nextIn
    reply[size + 3], reply[size + 4] = resetIn > 2 * early and resetIn - early or resetIn, s.born
    reply[size + 5], reply[size + 6] = record.more.tickets and record.more.tickets[s.born] or -1, paidTicket
  end
end

local function decide(key, oldKey, planPlace, holder, seq, first, lead, waiting, stay, asks, news)
  local plan = planOf(ARGV[planPlace])
  local since = load(key, oldKey, plan)
  local id, before, turn, tickets = process .. holder, nil, nil, nil
  if since then
    if sweep(since) then sweep(now) end
    before = readRecord(id)
  end
  if before then
    if before.seq >= seq then
      save(key, since)
      return false
    end
    eraseRecord(before)
    tally(before.more, -1)
    turn = before.more.turn
    -- The holder never heard the answer to a report from "first" on, so it has not used what that granted.
    local unheard = before.seq >= first
    if unheard or before.more.presumed then refund(plan, before.paid) end
    tickets = unheard and (before.more.tickets or none) or nil
  end
  if news then tickets = book(plan, news, tickets) end

  local me, counts = { plan = plan, asks = asks, ask = asks[1], next = 1, granted = 0, stay = stay }, {}
  for each, ask in ipairs(asks) do counts[each] = ask[1] end
  deal(me, turn, turn and before.more.plan == plan.text)

  local more = { tickets = tickets and next(tickets) and tickets or nil }
  local record = { id = id, seq = seq, ends = floor(now) + (more.tickets and RECEIPT_OF_CHARGES or RECEIPT_OF_GRANTS), paid = {}, more = more }
  local dated = lead >= 0 and me.granted > 0 and canDate(plan, now + lead)
  keepGrants(record, plan, news, asks, counts, dated and now + lead)

  waiting = waiting - me.granted
  local reply = { me.granted, dated, state.permits or 0, (state.waiting or 0) + waiting, max(0, (state.heldUntil or 0) - now), false }
  if me.ask then
    local earliest = fitsAt(plan, me.ask, 1)
    local askAt = max(now, min(me.wakeAt or huge, me.leads and huge or now + lease))
    if not stay then askAt = max(now, min(earliest > now and earliest or huge, now + lease)) end
    reply[6] = { askAt - now, due(earliest) and 0 or earliest - now, not me.leads }
    if stay then
      more.turn = turnOf(me, waiting, askAt)
      add("waiting", more.turn.waiting)
    end
  end
  if more.turn or more.leaseEnd then
    more.plan = plan.text
    add("active", 1)
  end
  describeRates(reply, plan, record, max(0, lead))
  if before or news or dated or more.plan then writeRecord(record) end
  save(key, since)
  return reply
end

local replies = {}
for place, report in ipairs(reports) do
  index = KEYS[3 * place - 1]
  -- One limit with a foreign value under its key must not fail the others.
  local ok, reply = pcall(decide, KEYS[3 * place - 2], KEYS[3 * place], unpack(report))
  if ok then replies[place] = reply else replies[place] = type(reply) == "table" and reply.err or tostring(reply) end
end
return cjson.encode(replies)
`

/** The script's source. */
export const script: string = basics + slidingWindow + counters + records + line + migration + storage + update + decide
