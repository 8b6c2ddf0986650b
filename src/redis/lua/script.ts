/** The one script. It decides a list of reports; `wire.ts` has their form, and docs/redis.md what is stored. */
import { basics } from "./basics.js"
import { counters } from "./counters.js"
import { decide } from "./decide.js"
import { line } from "./line.js"
import { migration } from "./migration.js"
import { records } from "./records.js"
import { slidingWindow } from "./slidingWindow.js"
import { storage } from "./storage.js"

/** What every decision needs. */
const replying = `
-- How many records the state holds itself, and for how many milliseconds it remembers a report.
local IN_STATE, RECEIPT_OF_GRANTS, RECEIPT_OF_CHARGES = 4, 60000, 600000

-- Redis would cut a fraction off.
local function exact(number) return number % 1 == 0 and number < 1e15 and number or string.format("%.15g", number) end

local function canDate(plan, at)
  for _, r in ipairs(plan.rates) do
    if at > now and not r.rule.canDate(open(r), r, at) then return false end
  end
  return true
end

local function describeRates(reply, plan, paid, tickets, lead)
  for place = 1, #plan.rates do
    local r = plan.rates[place]
    local s, rule, size, paidTicket = opened[r.id] or open(r), r.rule, 2 + 6 * place, -1
    for at = 1, #paid, 3 do
      if paid[at] == s.born then paidTicket = paid[at + 1] end
    end
    local nextIn, resetIn = rule.earliest(s, r, r.burst < 1 and r.burst or 1, s.held) - now, rule.freshAt(s, r) - now
    if s.held > 0 then resetIn = max(resetIn, rule.earliest(s, r, r.burst, s.held) - now) end
    -- Stats show a charge as of now, not as of its date, so that an hour's limit never resets in 3601 s.
    local early = r.align and 0 or lead
    reply[size + 1], reply[size + 2] = exact(rule.used(s, r) + s.held), exact(nextIn > 2 * early and nextIn - early or nextIn)
    reply[size + 3], reply[size + 4] = exact(resetIn > 2 * early and resetIn - early or resetIn), s.born
    reply[size + 5], reply[size + 6] = tickets[s.born] or -1, paidTicket
  end
end
`

/** The one short cut, as in the engine: the calls fit, and nobody waits or holds anything. It changes nothing otherwise. */
const alone = `
-- Any number from a report's own to the batch's last tells it from the holder's later reports.
local lastSeq = firstSeq + limits - 1

local function admitIfAlone(key, plan, seq, report)
  local id, lead, asks, rates, others = report[2], report[4], report[7], plan.rates, 0
  if lead < 0 or report[3] or report[8] or #asks ~= 1 then return end
  if state.active or state.heldUntil or state.sweepAt then return end
  for holder, values in next, records do
    if holder == id then
      if values[1] >= seq or values[4] and values[4].presumed then return end
    elseif due(values[2]) then records[holder] = nil
    else others = others + 1 end
  end
  if others >= IN_STATE then return end
  local ask, paid, at = asks[1], { 0, 0, 0 }, now + lead
  for place = 1, #rates do
    local r, cost = rates[place], ask[3 + place]
    local s = open(r)
    if cost == 0 or not (due(r.rule.earliest(s, r, cost, (ask[1] - 1) * cost)) and r.rule.canDate(s, r, at)) then return end
  end
  for place = 1, #rates do
    local r, cost = rates[place], ask[1] * ask[3 + place]
    local s = opened[r.id]
    paid[3 * place - 2], paid[3 * place - 1], paid[3 * place] = s.born, r.rule.charge(s, r, cost, at), cost
  end
  records[id] = { lastSeq, now - now % 1 + RECEIPT_OF_GRANTS, paid }
  local reply = { ask[1], 1, 0, report[5] - ask[1], 0, -1, 0, 0, nil, nil, nil, nil, nil, nil }
  describeRates(reply, plan, paid, none, lead)
  return reply, save(key)
end
`

const run = `
local decide

-- The last limit that had no state and took the short cut. The same report for another such limit ends the same way, and
-- with many keys and short windows most are of that kind.
local model = none

local function answer(place, report)
  local key, seq = KEYS[place], firstSeq + place - 1
  local blank = not (states[key] or anyOld)
  if blank and model.report == report then
    write(key, model.packed, model.lifetime)
    return model.place
  end
  index = KEYS[limits + place]
  local plan, since = planOf(ARGV[report[1]]), load(key)
  if since or blank then
    local reply, lifetime = admitIfAlone(key, plan, seq, report)
    if blank and lifetime then model = { report = report, place = place, packed = states[key], lifetime = lifetime } end
    if reply then return reply end
  end
  decide = decide or makeDecide()
  return decide(key, KEYS[2 * limits + place], since, plan, seq, report)
end

local replies, place = {}, 0
for _, report in ipairs(reports) do
  report[2] = process .. report[2]
  for _ = 1, report[9] do
    place = place + 1
    -- One limit with a foreign value under its key must not fail the others.
    local ok, reply = pcall(answer, place, report)
    replies[place] = ok and reply or type(reply) == "table" and reply.err or tostring(reply)
  end
end
return replies
`

/** The script's source. */
export const script: string = basics + slidingWindow + counters + storage + replying + alone
  + `local function makeDecide()${records + line + migration + decide}return decide end` + run
