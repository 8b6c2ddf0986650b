/**
 * What Redis knows of each holder: `seq`, its last report; `paid`, that report's dated grants as triples (born, ticket,
 * cost); and in `more` its `permits` and `held` costs until `leaseEnd`, and its `turn` in line. A record with none of the
 * latter lasts until `ends`, among the receipts if there is room.
 *
 * The state has the sums over all records, so a script reads only the records it changes. A few live in the state itself.
 * The rest are in the index, under "p" by holder, under "h", "w" or "e" by their next deadline, and under "q" in line.
 */
export const records: string = `
-- How many records the state holds itself, and how many deadlines of a kind one script deals with.
local IN_STATE, SWEEP = 4, 16

local function add(name, change)
  local sum = (state[name] or 0) + change
  state[name] = sum > 0 and sum or nil
end

local function addHeld(r, change)
  local s = open(r)
  s.held = s.held + change > r.slack and s.held + change or 0
end

-- Counts "calls" calls like "ask" as held, or with a negative number no longer.
local function reserve(plan, ask, calls)
  if plan.cap > 0 then add("permits", calls * ask[2]) end
  for place, r in ipairs(plan.rates) do addHeld(r, calls * ask[3 + place]) end
end

-- Adds what a record holds to the sums, or takes it out.
local function tally(more, sign)
  if not more.plan then return end
  local plan, turn = planOf(more.plan), more.turn
  add("active", sign)
  add("permits", sign * (more.permits or 0))
  for place, cost in ipairs(more.held or none) do addHeld(plan.rates[place], sign * cost) end
  if not turn then return end
  add("waiting", sign * turn.waiting)
  reserve(plan, turn.ask, sign * turn.offered)
end

local function deadlineOf(ends, more)
  if not (more and more.plan) then return ends, "e" end
  local turn = more.turn
  return min(more.leaseEnd or huge, turn and turn.lapse or huge), (more.leaseEnd or turn.offered > 0) and "h" or "w"
end

-- Eight bytes that sort as the priorities do, the highest first.
local function rankOf(priority)
  local high, low = unpackAt(">I4I4", pack(">d", priority))
  if priority < 0 then return pack(">I4I4", high, low) end
  return pack(">I4I4", 2147483647 - high % 2147483648, 4294967295 - low)
end

local function membersOf(record, packed)
  local at, list = deadlineOf(record.ends, record.more)
  local members, turn = { "p" .. record.id .. " " .. packed, list .. pack(">d", at) .. record.id }, record.more.turn
  if turn and turn.count > 0 then
    local priority = turn.ask[3]
    members[3] = "q" .. rankOf(priority) .. pack(">dds", turn.place, priority, planOf(record.more.plan).kind) .. record.id
  end
  return members
end

-- In a receipt, the tickets of the charges that were reported stand beside the grants, with no cost.
local function fromReceipt(id, seq, ends, charges)
  local paid, tickets, triples = {}, nil, { cmsgpack.unpack(charges) }
  for at = 1, #triples, 3 do
    local born, ticket, cost = unpack(triples, at, at + 2)
    if cost > 0 then
      paid[#paid + 1], paid[#paid + 2], paid[#paid + 3] = born, ticket, cost
    else
      tickets = tickets or {}
      tickets[born] = ticket
    end
  end
  return { id = id, seq = seq, ends = ends, paid = paid, more = { tickets = tickets } }
end

local function toReceipt(record)
  local charges, paid = "", record.paid
  for at = 1, #paid, 3 do charges = charges .. cmsgpack.pack(paid[at], paid[at + 1], paid[at + 2]) end
  for born, ticket in pairs(record.more.tickets or none) do charges = charges .. cmsgpack.pack(born, ticket, 0) end
  return pack(RECEIPT, record.id, record.seq, record.ends, #charges, charges)
end

local function readRecord(id)
  local _, seq, ends, charges = splitReceipts(id)
  if seq then return fromReceipt(id, seq, ends, charges) end
  local values, packed = records[id], nil
  if not values then
    local member = state.indexed and call("ZRANGEBYLEX", index, "[p" .. id .. " ", "(p" .. id .. "!")[1]
    if not member then return end
    packed = string.sub(member, #id + 3)
    values = cmsgpack.unpack(packed)
  end
  local record = { id = id, seq = values[1], ends = values[2], paid = values[3], more = values[4] or {} }
  record.members = packed and membersOf(record, packed)
  return record
end

local function eraseRecord(record)
  if record.members then indexRemove(record.members) end
  records[record.id], record.members = nil, nil
  local others = splitReceipts(record.id)
  state[SEEN] = others ~= "" and others or nil
end

local function writeRecord(record)
  eraseRecord(record)
  local more, kept = record.more, 0
  if not (more.plan or more.presumed) and #(state[SEEN] or "") < MOST_RECEIPT_BYTES then
    state[SEEN] = (state[SEEN] or "") .. toReceipt(record)
    return
  end
  local values = { record.seq, record.ends, record.paid, next(more) and more or nil }
  if more.plan then
    -- Held costs become charges when the lease ends, and must then still be there.
    local longest = 0
    for place, cost in ipairs(more.held or none) do
      local r = planOf(more.plan).rates[place]
      local s = opened[r.id] and stored[r.id]
      local held = s and s.held or cost
      if cost > 0 then longest = max(longest, r.window * (r.boundaries and 1.1 or 1), held * r.window / r.limit) end
    end
    state.activeUntil = max(state.activeUntil or 0, (more.leaseEnd or 0) + longest, more.turn and more.turn.lapse or 0)
  end
  for _ in pairs(records) do kept = kept + 1 end
  if kept < IN_STATE and not more.turn then
    records[record.id] = values
    return
  end
  record.members = membersOf(record, cmsgpack.pack(values))
  indexAdd(record.members)
  state.sweepAt = min(state.sweepAt or huge, (deadlineOf(record.ends, more)))
end

local function memberDeadline(member) return member and unpackAt(">d", member, 2) or huge end

-- When the next lease or offer runs out.
local function soonestLapse()
  local soonest = memberDeadline(indexRange("h", 1)[1])
  for _, values in pairs(records) do soonest = min(soonest, values[4] and values[4].leaseEnd or huge) end
  return soonest
end

-- Counts are opened only after the sweep has begun, so they are never ahead of "time".
local function advanceTo(time)
  now = time
  for id, r in pairs(opened) do r.rule.advance(stored[id], r) end
end

-- Ends what a holder has failed to renew by now.
local function lapse(record)
  local more = record.more
  if not more.plan then return eraseRecord(record) end
  tally(more, -1)
  if more.turn and due(more.turn.lapse) then more.turn = nil end
  if more.leaseEnd and due(more.leaseEnd) then
    -- Nobody knows whether its grants were used, so they count as started now, until it says otherwise.
    more.presumed = {}
    for place, cost in ipairs(more.held or none) do
      local r, paid = planOf(more.plan).rates[place], more.presumed
      if cost > 0 then
        local s = open(r)
        paid[#paid + 1], paid[#paid + 2], paid[#paid + 3] = s.born, r.rule.charge(s, r, cost, now), cost
      end
    end
    more.permits, more.held, more.leaseEnd, record.ends = nil, nil, nil, floor(now) + RECEIPT_OF_CHARGES
  end
  if not (more.turn or more.leaseEnd) then more.plan = nil end
  tally(more, 1)
  writeRecord(record)
end

-- Deals with a bounded number of deadlines, each as of its own time. "since" is the time of the last script.
local function sweep(since)
  local overdue, present = nil, now
  for id, values in pairs(records) do
    local at = deadlineOf(values[2], values[4])
    if due(at) then
      overdue = overdue or {}
      overdue[#overdue + 1] = { at, id }
    end
  end
  if state.sweepAt and due(state.sweepAt) then
    local soonest = huge
    overdue = overdue or {}
    for _, list in ipairs({ "h", "w", "e" }) do
      for place, member in ipairs(indexRange(list, SWEEP + 1)) do
        local at = memberDeadline(member)
        if place > SWEEP or not due(at) then
          soonest = min(soonest, at)
          break
        end
        overdue[#overdue + 1] = { at, string.sub(member, 10) }
      end
    end
    state.sweepAt = soonest < huge and soonest or nil
  end
  if not overdue then return end
  table.sort(overdue, function(a, b) return a[1] < b[1] end)
  for _, each in ipairs(overdue) do
    advanceTo(min(present, max(since, each[1])))
    local record = readRecord(each[2])
    lapse(record)
    if record.more.plan then overdue.again = true end
  end
  advanceTo(present)
  -- A record has two deadlines at most, and the second may have passed too.
  return overdue.again
end
`
