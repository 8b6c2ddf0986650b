/**
 * What both ways through the script use. A run decides many limits, one after the other, and sets `index`, `now` and
 * `state` anew for each.
 */
export const basics: string = `
local call, floor, min, max, huge = redis.call, math.floor, math.min, math.max, math.huge
local find, sub, pack, unpackAt = string.find, string.sub, struct.pack, struct.unpack
local process, channel, lease, grace, nonce, firstSeq, reports = unpack(cjson.decode(ARGV[1]))
local clock = call("TIME")
local wall = clock[1] * 1000 + clock[2] / 1000
local FORMAT, none = 2, {}

-- KEYS has the state of each limit, then the index of each, then the state of each in format 1. On a cluster it has one
-- state alone: while a slot moves, Redis runs no script for several keys unless all of them exist.
local limits = #KEYS > 1 and #KEYS / 3 or 1
local function sibling(mark)
  local root, address = string.match(KEYS[1], "^(.*:)...(.*)")
  return root .. mark .. address
end
local keys = #KEYS > 1 and KEYS or { KEYS[1], sibling("U%;"), sibling("v1:") }

-- The batch's states as they are now, and whether any limit without one has a key of format 1.
local states, oldKeys = {}, {}
for place, packed in ipairs(call("MGET", unpack(keys, 1, limits))) do
  states[keys[place]] = packed
  if not packed then oldKeys[#oldKeys + 1] = keys[2 * limits + place] end
end
local anyOld = #oldKeys > 0 and call("EXISTS", unpack(oldKeys)) > 0

-- The limit's index key, its time, and what its state holds beside counts and records.
local index, now, state

local function due(at) return at - now <= 1e-5 + now * 5e-16 end
local function slack(limit) return min(limit * 1e-9, 1e-3) end
local function shortId(id) return sub(redis.sha1hex(id), 1, 7) end
local function newBirth()
  nonce = (nonce + 1) % 4294967296
  return nonce
end

-- Redis would cut a fraction off.
local function exact(number) return number % 1 == 0 and number < 1e15 and number or string.format("%.15g", number) end

-- Stats show a charge as of now, not as of its date, so that an hour's limit never resets in 3601 s.
local function shownIn(at, r, lead)
  local span = at - now
  return exact(span > 2 * lead and not r.align and span - lead or span)
end

-- The script is run anew each time, so what a run may not need is made by a function, on first use.
local makers, rules = {}, {}
local function ruleOf(algorithm)
  -- A table that is made with its fields need not grow.
  rules[algorithm] = rules[algorithm] or makers[algorithm]({
    unspent = 0, advance = 0, used = 0, freshAt = 0, earliest = 0, canDate = 0, charge = 0, settle = 0
  })
  return rules[algorithm]
end

-- For an algorithm whose rule the short way cannot use: "unspent", and a "take" of its own.
local shortWays = {}

-- A plan is one process's numbers for a limit.
local plans = {}
local function readPlan(text)
  if plans[text] then return plans[text] end
  local plan = cjson.decode(text)
  for _, r in ipairs(plan.rates) do r.id, r.slack = shortId(r.id), slack(r.limit) end
  plans[text] = plan
  return plan
end

local lifetimes = {}
local function lifetimeUntil(at)
  local span = min(math.ceil(at - now) + 1, 1e15)
  lifetimes[span] = lifetimes[span] or string.format("%d", span)
  return lifetimes[span]
end
`
