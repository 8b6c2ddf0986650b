/**
 * What every part of the script uses. A run decides many limits, one after the other, and the variables of the second
 * group are set anew for each.
 */
export const basics: string = `
local call, floor, min, max, huge, pack, unpackAt = redis.call, math.floor, math.min, math.max, math.huge, struct.pack, struct.unpack
local process, channel, lease, grace, nonce, firstSeq, reports = unpack(cjson.decode(ARGV[1]))
-- KEYS has the state of each limit, then the index of each, then the state of each in format 1.
local limits = #KEYS / 3
local clock = redis.call("TIME")
local wall = clock[1] * 1000 + clock[2] / 1000
local none = {}

-- The script is run anew each time, so what a run may not need is made by a function, on first use.
local makers, rules = {}, {}
local function ruleOf(algorithm)
  -- A table that is made with its fields need not grow.
  rules[algorithm] = rules[algorithm] or makers[algorithm]({
    load = 0, save = 0, advance = 0, used = 0, freshAt = 0, earliest = 0, canDate = 0, charge = 0, settle = 0
  })
  return rules[algorithm]
end

-- The limit's index key, its time, its state, its rates as stored and as opened, and its records that are not indexed.
local index, now, state, stored, opened, records

local function due(at) return at - now <= 1e-5 + now * 5e-16 end
local function slack(limit) return min(limit * 1e-9, 1e-3) end
local function shortId(id) return string.sub(redis.sha1hex(id), 1, 7) end
local function newBirth()
  nonce = (nonce + 1) % 4294967296
  return nonce
end

-- The index is a sorted set whose scores are all 0, and so a map in the order of its members' bytes.
local function indexRange(prefix, count)
  if not state.indexed then return none end
  return call("ZRANGEBYLEX", index, "[" .. prefix, "(" .. prefix .. "\\255\\255", "LIMIT", 0, count)
end
local function indexAdd(members)
  if not state.indexed then call("UNLINK", index) end
  local arguments = {}
  for place, member in ipairs(members) do arguments[2 * place - 1], arguments[2 * place] = "0", member end
  call("ZADD", index, unpack(arguments))
  state.indexed = (state.indexed or 0) + #members
end
local function indexRemove(members)
  state.indexed = state.indexed - call("ZREM", index, unpack(members))
end
local function indexClear(from, to)
  if state.indexed then state.indexed = state.indexed - call("ZREMRANGEBYLEX", index, "[" .. from, "(" .. to) end
end

-- A plan is one process's numbers for a limit. Its kind is the same for all plans that draw on the same counts.
local plans = {}
local function planOf(text)
  local plan = plans[text]
  if plan then return plan end
  plan = cjson.decode(text)
  local kind = plan.cap > 0 and "cap" or ""
  for _, r in ipairs(plan.rates) do
    r.id, r.rule = shortId(r.id), ruleOf(r.algorithm)
    kind = kind .. r.id
  end
  plans[text], plan.text, plan.kind = plan, text, kind
  return plan
end

-- The count of a rate, brought up to now. It is stored as { born, freshAt, held, what its rule adds... }.
local function open(r)
  local s = opened[r.id]
  if s then return s end
  local values = stored[r.id] or none
  s = r.count or { id = r.id, r = r, born = 0, held = 0, new = true }
  s.born, s.held, s.new, r.count = values[1] or newBirth(), values[3] or 0, values == none, s
  r.rule.load(s, values)
  opened[r.id] = s
  r.rule.advance(s, r)
  return s
end
`
