/**
 * The line of waiting processes: by priority, then one call each in turn. Whichever script finds room deals it out. The
 * reporting process gets grants, and the others get offers, which are held for them until they come. Only they are
 * woken. The first that does not fit is told when to come, and the next when to look whether the first has died.
 *
 * An ask is { count, permits, priority, cost of each rate... }.
 */
export const line: string = `
local WINDOW, MOST_TURNS = 8, 512

-- When "count" calls like "ask" fit, and whether something other than time stands in their way. "short" gets what they lack.
local function fitsAt(plan, ask, count, short)
  local at, forRelease = max(now, state.heldUntil or 0), false
  if plan.cap > 0 then
    local others = (state.permits or 0) + (count - 1) * ask[2]
    forRelease = others > 0 and others + ask[2] > plan.cap
    if short and forRelease then short.permits = true end
  end
  for place, r in ipairs(plan.rates) do
    local cost, s = ask[3 + place], open(r)
    if cost > 0 then
      local free = r.rule.earliest(s, r, cost, s.held + (count - 1) * cost)
      local stuck = r.finish and s.held > 0 and (r.algorithm == "spaced" or s.held + cost > r.limit + r.slack)
      at, forRelease = max(at, free), forRelease or stuck
      if short and (stuck or not due(free)) then short[r.id] = true end
    end
  end
  return at, forRelease
end

local function fits(plan, ask, count)
  local at, forRelease = fitsAt(plan, ask, count)
  return due(at) and not forRelease
end

local function isWithin(ask, offer)
  for place = 2, #ask do
    if place ~= 3 and ask[place] > offer[place] then return false end
  end
  return due(state.heldUntil or 0)
end

-- Grants up to "most" of the reporting process's next calls, as far as they fit or were offered. Gives their number.
local function grant(me, most, offer)
  local before = me.granted
  while me.ask and most > 0 do
    local ask = me.ask
    local count = min(most, me.left)
    if not (offer and isWithin(ask, offer)) then
      while count > 0 and not fits(me.plan, ask, count) do count = floor(count / 2) end
    end
    if count == 0 then break end
    reserve(me.plan, ask, count)
    me.granted, most, me.left = me.granted + count, most - count, me.left - count
    if me.left == 0 then
      me.next, me.ask = me.next + 1, me.asks[me.next + 1]
      me.left = me.ask and me.ask[1]
    end
  end
  return me.granted - before
end

local function goesBefore(a, b) return a.priority > b.priority or (a.priority == b.priority and a.place < b.place) end

local function joinLine(line, entry, priority, place, from)
  if not place then add("places", 1) end
  entry.priority, entry.place = priority, place or state.places
  local position = #line + 1
  while position > from and goesBefore(entry, line[position - 1]) do position = position - 1 end
  table.insert(line, position, entry)
end

local function needOf(entry)
  if entry.asks then return entry.plan, entry.ask end
  entry.record = entry.record or readRecord(entry.id)
  return planOf(entry.record.more.plan), entry.record.more.turn.ask
end

-- Of those that do not fit, one that lacks something which this entry would take.
local function rivalOf(entry, leaders)
  local plan, ask = needOf(entry)
  for _, leader in pairs(leaders) do
    local short = leader.short or none
    if plan.cap > 0 and short.permits then return leader end
    for place, r in ipairs(plan.rates) do
      if short[r.id] and ask[3 + place] > 0 then return leader end
    end
  end
end

-- Gives an entry one call, if that fits, and its next place in line.
local function serve(line, position)
  local entry = line[position]
  local plan, ask = needOf(entry)
  if entry.asks then
    if grant(entry, 1) == 0 then return false end
    ask = entry.ask
  else
    if not fits(plan, ask, 1) then return false end
    local turn = entry.record.more.turn
    reserve(plan, ask, 1)
    turn.offered, turn.count, entry.wakeAt, entry.changed = turn.offered + 1, turn.count - 1, now, true
    if turn.count == 0 then ask = nil end
  end
  table.remove(line, position)
  if ask then joinLine(line, entry, ask[3], nil, position) end
  return true
end

local function walk(line, edge, me)
  local leaders, position, turns = {}, 1, 0
  -- What this script hands out is not in the index yet, and may lapse too.
  local lapse = huge
  while line[position] do
    local entry = line[position]
    local leader = leaders[entry.kind] or (next(leaders) and rivalOf(entry, leaders))
    if leader then
      leaders[entry.kind] = leader
      if not leader.backed then leader.backed, entry.wakeAt = true, min(entry.wakeAt or huge, leader.wakeAt + grace) end
      position = position + 1
    elseif entry == edge or turns == MOST_TURNS then
      -- There may be room for more. This one comes at once, and its script goes on from here.
      leaders[entry.kind], entry.wakeAt, position = entry, now, position + 1
    elseif serve(line, position) then
      turns = turns + 1
      if entry ~= me then lapse = min(lapse, now + entry.record.more.turn.grace) end
    elseif entry == me and not me.stay then
      table.remove(line, position)
    else
      local plan, ask = needOf(entry)
      entry.short = {}
      local at, forRelease = fitsAt(plan, ask, 1, entry.short)
      leaders[entry.kind], entry.leads, position = entry, not forRelease, position + 1
      -- It was told of a short wait, and its calls may not be able to wait this long. One that stays wakes nobody in turn.
      if at > now + lease and not me.stay and entry.record.more.turn.askAt < at - 0.01 then entry.wakeAt = now end
      -- A release runs a script, which finds the next in line whether or not this one is alive.
      entry.backed = forRelease
      entry.wakeAt = min(entry.wakeAt or huge, forRelease and now + lease or at, lapse, soonestLapse())
    end
  end
end

local function notify(entry)
  needOf(entry)
  local record = entry.record
  local turn = record.more.turn
  if entry.wakeAt < turn.askAt - 0.01 then
    turn.askAt, turn.lapse = entry.wakeAt, entry.wakeAt + turn.grace
    redis.pcall("PUBLISH", turn.channel, string.format("%.0f %.3f", record.seq, max(0, entry.wakeAt - now)))
  elseif not entry.changed then return end
  turn.place = entry.place
  writeRecord(record)
end

-- Deals out what is free. "before" is the turn that the reporting process had.
local function deal(me, before, samePlan)
  local members = state.waiting and indexRange("q", WINDOW + 1) or none
  if before then grant(me, before.offered, samePlan and before.ask) end
  if #members == 0 then
    grant(me, huge)
    if not (me.ask and me.stay) then return end
  end
  local line, others = {}, {}
  for position, member in ipairs(members) do
    local place, priority, kind, rest = unpackAt(">dds", member, 10)
    line[position] = { place = place, priority = priority, kind = kind, id = string.sub(member, rest) }
    others[position] = line[position]
  end
  if me.ask then
    local keeps = before and before.count > 0 and before.ask[3] == me.ask[3] and me.granted <= before.offered
    me.kind = me.plan.kind
    joinLine(line, me, me.ask[3], keeps and before.place, 1)
  end
  walk(line, others[WINDOW + 1], me)
  for _, entry in ipairs(others) do
    if entry.wakeAt then notify(entry) end
  end
end
`
