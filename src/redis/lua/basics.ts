/**
 * What both ways through the script use. A run decides many limits, one after the other, and sets `index`, `now` and
 * `state` anew for each. The script is run anew each time, so whatever a run may not need is made on first use.
 */
export const basics: string = `
local call, find, sub, pack, unpackAt = redis.call, string.find, string.sub, struct.pack, struct.unpack
local process, channel, lease, grace, nonce, firstSeq, reports = unpack(cjson.decode(ARGV[1]))
local clock = call("TIME")
local wall = clock[1] * 1000 + clock[2] / 1000
local FORMAT, none = 2, {}

-- KEYS has the state of each limit, then the index of each, then the state of each in format 1. On a cluster it has one
-- state alone: while a slot moves, Redis runs no script for several keys unless all of them exist.
local keys = KEYS
if #keys == 1 then
  local root, address = string.match(keys[1], "^(.*:)...(.*)")
  keys = { keys[1], root .. "U%;" .. address, root .. "v1:" .. address }
end
local limits = #keys / 3

-- The batch's states as they were read, and by key those that have been written since.
local read, written = call("MGET", unpack(keys, 1, limits)), {}
local oldKeys
for place = 1, limits do
  if not read[place] then
    oldKeys = oldKeys or {}
    oldKeys[#oldKeys + 1] = keys[2 * limits + place]
  end
end
-- Whether any limit without a state has a key of format 1.
local anyOld = oldKeys and call("EXISTS", unpack(oldKeys)) > 0

-- The limit's index key, its time, and what its state holds beside counts and records.
local index, now, state

-- Redis would cut a fraction off.
local function exact(number) return number % 1 == 0 and number < 1e15 and number or string.format("%.15g", number) end

-- A plan is one process's numbers for a limit.
local plans = {}
local function readPlan(text)
  local plan = plans[text]
  if plan then return plan end
  plan = cjson.decode(text)
  for place = 1, #plan.rates do
    local r = plan.rates[place]
    r.id, r.slack = sub(redis.sha1hex(r.id), 1, 7), math.min(r.limit * 1e-9, 1e-3)
  end
  plans[text] = plan
  return plan
end

local lifetimes = {}
local function lifetimeUntil(at)
  local span = math.min(math.ceil(at - now) + 1, 1e15)
  lifetimes[span] = lifetimes[span] or string.format("%d", span)
  return lifetimes[span]
end
`
