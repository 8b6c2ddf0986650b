/** The one script. It takes a `Report` and gives a `Reply`; docs/redis.md describes what it stores. */
import { rules } from "./rules.js"

/** Reads the state, and a time that never goes back even if the server's clock does. */
const load = `
local key, report = KEYS[1], cjson.decode(ARGV[1])
local clock = redis.call("TIME")
local wall = clock[1] * 1000 + clock[2] / 1000
local packed = redis.call("HGET", key, "state")
local state = packed and cmsgpack.unpack(packed)
  or { format = 1, time = wall, offset = 0, heldUntil = 0, places = 0, processes = {}, rates = {}, owed = {} }
if state.format ~= 1 then return redis.error_reply("effect-limits: unknown state format " .. tostring(state.format)) end
state.offset = math.max(state.offset, state.time - wall)
local now = wall + state.offset
state.time = now
local processes = state.processes
local before = processes[report.id] or { seq = 0, permits = 0, held = {}, leaseEnd = 0 }
if before.seq >= report.seq then return "null" end
processes[report.id] = nil
`

/** Ends what others failed to renew, and applies what this process has done since its last report. */
const update = `
local gaveBack, moved = report.reset, report.permits < before.permits
local inUse, waiting, held, queued, soonestLapse = report.permits, report.waiting, {}, {}, math.huge

for id, other in pairs(processes) do
  if due(other.leaseEnd) and other.holds then
    -- Nobody knows whether its grants were used, so they count as started now.
    for rate, cost in pairs(other.held) do state.owed[rate] = (state.owed[rate] or 0) + cost end
    processes[id], moved = nil, true
  else
    if other.turn and due(other.turn.lapse) then other.turn, moved = nil, true end
    if due(other.leaseEnd) and not other.turn then processes[id] = nil end
    inUse = inUse + other.permits
    for rate, cost in pairs(other.held) do held[rate] = (held[rate] or 0) + cost end
    if other.holds then soonestLapse = math.min(soonestLapse, other.leaseEnd) end
    if other.turn then
      queued[id], waiting, soonestLapse = other.turn, waiting + other.turn.count, math.min(soonestLapse, other.turn.lapse)
    end
  end
end

if report.reset then state.heldUntil, state.owed = 0, {} end
if report.hold > 0 then state.heldUntil = math.max(state.heldUntil, now + report.hold) end
for id, s in pairs(state.rates) do
  if report.reset or due(s.keepUntil) then
    for index = s.head or 1, s.tail or 0 do redis.call("HDEL", key, entryField(id, index)) end
    state.rates[id] = nil
  end
end

local me = { seq = report.seq, permits = report.permits, held = {}, leaseEnd = now + report.lease }
local rates, mustNotRepeat = report.rates, report.reset
for _, r in ipairs(rates) do
  local known = state.rates[r.id]
  local s = known or { born = report.id .. "." .. report.seq }
  state.rates[r.id], r.state = s, s
  r.rule = makers[r.algorithm](r, s)
  local owed = (state.owed[r.id] or 0) + (known and 0 or r.seed)
  state.owed[r.id] = nil
  if owed > 0 then r.rule.charge(owed) end
  for _, settlement in ipairs(r.settlements) do
    r.rule.settle(settlement.born == s.born and settlement.ticket or -1, settlement.change)
    if settlement.change < 0 then gaveBack, mustNotRepeat = true, true end
  end
  r.ticket = r.spent > 0 and r.rule.charge(r.spent) or -1
  local heldBefore = before.held[r.id] or 0
  if r.held + r.spent < heldBefore - slack(r.limit) then gaveBack = true end
  if r.finish and r.held < heldBefore then moved = true end
  r.others = held[r.id] or 0
end
`

/** Grants calls in order, all limits or none, and leaves other waiting processes their share. */
const decide = `
local granted, myPlace, myRound = 0, math.huge, 0
-- Processes in line take one call each per round. A newcomer joins behind them all.
for _, turn in pairs(queued) do myRound = math.max(myRound, turn.round) end
if before.turn and next(queued) then myPlace, myRound = before.turn.place, before.turn.round end

-- When "count" calls like "ask" fit, and whether something other than time stands in their way.
local function fitsAt(ask, count, sharing)
  local function reserved(id, limit)
    local total, stricter = 0, 0
    for _, turn in pairs(sharing and queued or {}) do
      local need, owed = turn.needs[id], myRound + granted - turn.round + (turn.place < myPlace and 1 or 0)
      if need and owed > 0 then
        total = total + need.amount * math.min(turn.count, owed)
        -- A process with a lower limit would starve unless those behind it in line kept to that limit too.
        stricter = math.max(stricter, limit - need.limit)
      end
    end
    return total + stricter
  end
  local at, forRelease = math.max(now, state.heldUntil), false
  if report.cap > 0 then
    local others = inUse + reserved("permits", report.cap) + (count - 1) * ask.permits
    forRelease = others > 0 and others + ask.permits > report.cap
  end
  for index, r in ipairs(rates) do
    local cost, holding = ask.costs[index], r.others + r.held
    if cost > 0 then
      local ahead = holding + reserved(r.id, r.burst) + (count - 1) * cost
      at = math.max(at, r.rule.earliest(cost, ahead))
      if r.finish and holding > 0 and (r.algorithm == "spaced" or holding + cost > r.limit + slack(r.limit)) then
        forRelease = true
      end
    end
  end
  return at, forRelease
end

local function grant(ask, count)
  local at, forRelease = fitsAt(ask, count, true)
  if forRelease or not due(at) then return false end
  granted = granted + count
  if report.cap > 0 then inUse, me.permits = inUse + count * ask.permits, me.permits + count * ask.permits end
  for index, r in ipairs(rates) do r.held = r.held + count * ask.costs[index] end
  return true
end

local refused
for _, ask in ipairs(report.asks) do
  if next(queued) or not grant(ask, ask.count) then
    for _ = 1, ask.count do
      if not grant(ask, 1) then refused = ask break end
    end
  end
  if refused then break end
end

local reply = { granted = granted, inUse = inUse, waiting = waiting - granted, heldFor = math.max(0, state.heldUntil - now) }
if refused then
  local at, forRelease = fitsAt(refused, 1, true)
  local earliest = fitsAt(refused, 1, false)
  local listens = forRelease or at > earliest
  if forRelease then at = math.huge end
  if listens then at = math.min(at, soonestLapse, now + report.lease) end
  reply.refusal = { askIn = at - now, earliestIn = due(earliest) and 0 or earliest - now }
  if report.stay then
    if myPlace == math.huge then state.places = state.places + 1; myPlace = state.places end
    local count = math.max(1, report.waiting - granted)
    me.turn = { place = myPlace, round = myRound + granted, count = count, needs = {}, listens = listens }
    if report.cap > 0 then me.turn.needs.permits = { amount = refused.permits, limit = report.cap } end
    me.turn.lapse, me.turn.grace, me.turn.channel = at + report.grace, report.grace, report.channel
    for index, r in ipairs(rates) do me.turn.needs[r.id] = { amount = refused.costs[index], limit = r.burst } end
  end
end
if before.turn and (granted > 0 or not me.turn) then moved = true end
`

/** Tells those who should ask again, and stores the state for as long as it differs from none. */
const save = `
for id, turn in pairs(queued) do
  if gaveBack or (moved and turn.listens) then
    turn.lapse = math.min(turn.lapse, now + turn.grace)
    redis.pcall("PUBLISH", turn.channel, id)
  end
end

local keepUntil, longest = state.heldUntil, 0
me.holds, reply.rates = me.permits > 0, {}
for index, r in ipairs(rates) do
  local holding = r.others + r.held
  if r.held > 0 then me.held[r.id], me.holds = r.held, true end
  r.state.keepUntil = r.rule.freshAt()
  longest = math.max(longest, r.window, holding * r.window / r.limit)
  reply.rates[index] = {
    used = r.rule.used() + holding,
    nextIn = r.rule.earliest(math.min(1, r.burst), holding) - now,
    resetIn = math.max(r.state.keepUntil, holding > 0 and r.rule.earliest(r.burst, holding) or now) - now,
    born = r.state.born,
    ticket = r.ticket
  }
end
-- An empty record stays only to stop a resent report from refunding twice.
if me.holds or me.turn or mustNotRepeat then processes[report.id] = me end

for _, s in pairs(state.rates) do keepUntil = math.max(keepUntil, s.keepUntil) end
for _, process in pairs(processes) do
  keepUntil = math.max(keepUntil, process.leaseEnd + (next(process.held) and longest or 0), process.turn and process.turn.lapse or 0)
end
if due(keepUntil) then
  if packed then redis.call("DEL", key) end
else
  redis.call("HSET", key, "state", cmsgpack.pack(state))
  redis.call("PEXPIRE", key, string.format("%d", math.min(math.ceil(keepUntil - now) + 1, 1e15)))
end
return cjson.encode(reply)
`

/** The script's source. */
export const script: string = load + rules + update + decide + save
