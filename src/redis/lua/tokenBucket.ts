import { rule } from "./rule.js"

const fields = ["missing", "at", "charges", "lows", "pinned", "pinnedUntil", "pinTicket"]

/** A bucket, which refills evenly or in steps. */
export const tokenBucket: string = /* @__PURE__ */ rule(
  "token-bucket",
  fields,
  `
  -- "lows" are pairs of a ticket and what was missing before its charge. The tokens of a charge that is dated ahead,
  -- "pinTicket", and of those after it are "pinned": they do not begin to come back before "pinnedUntil".
  function rule.unspent(born) return { born, 0, 0, 0, now, 0, {} } end

  function rule.advance(s, r)
    if s.pinned then
      local time = min(now, s.pinnedUntil)
      s.missing, s.at = max(s.pinned, s.missing - (time - s.at) / r.window * r.limit), time
      if due(s.pinnedUntil) then s.pinned, s.pinnedUntil, s.pinTicket = nil, nil, nil end
    end
    local windows = (now - s.at) / r.window
    if r.stepped then
      windows = floor(windows)
      if due(s.at + (windows + 1) * r.window) then windows = windows + 1 end
    end
    if windows > 0 then
      s.missing = max(0, s.missing - windows * r.limit)
      s.at = r.stepped and s.at + windows * r.window or now
    end
    if s.missing == 0 then s.at = now end
  end

  local function gainedAt(s, r, tokens)
    local margin = min(r.slack, r.burst * 1e-9)
    if tokens <= margin then return now end
    if r.stepped then return s.at + math.ceil((tokens - margin) / r.limit) * r.window end
    local at, ofPinned = s.at + tokens * r.window / r.limit, s.pinned and tokens - s.missing + s.pinned or 0
    return ofPinned > margin and max(at, s.pinnedUntil + ofPinned * r.window / r.limit) or at
  end

  function rule.used(s) return s.missing end
  function rule.freshAt(s, r) return gainedAt(s, r, s.missing) end
  function rule.earliest(s, r, cost, ahead) return gainedAt(s, r, s.missing + cost + ahead - r.burst) end

  function rule.canDate(s, r, at)
    return not r.stepped or s.missing == 0 or at < s.at + r.window
  end

  function rule.charge(s, r, cost, at)
    local lows = s.lows
    while #lows > 0 and lows[#lows] >= s.missing do lows[#lows] = nil; lows[#lows] = nil end
    -- The state is read whole on each call, so the oldest pairs merge, which can only make a refund smaller.
    if #lows >= 64 then
      lows[4] = min(lows[2], lows[4])
      table.remove(lows, 1)
      table.remove(lows, 1)
    end
    s.charges = s.charges + 1
    lows[#lows + 1] = s.charges
    lows[#lows + 1] = s.missing
    if r.stepped then
      if s.missing == 0 then s.at = at end
    elseif at > now and gainedAt(s, r, s.missing) < at then
      -- The bucket may be full before the call starts, and gains nothing then.
      s.pinned, s.pinnedUntil, s.pinTicket = (s.pinned or 0) + cost, max(at, s.pinnedUntil or at), s.pinTicket or s.charges
    elseif s.pinned then
      s.pinned = s.pinned + cost
    end
    s.missing = s.missing + cost
    return s.charges
  end

  function rule.settle(s, r, ticket, change)
    if change > 0 then return rule.charge(s, r, change, now) end
    if ticket < 0 then return end
    if s.pinned and ticket >= s.pinTicket then s.pinned = max(0, s.pinned + change) end
    local lows = s.lows
    local refund, later = min(-change, s.missing - (s.pinned or 0)), #lows
    while later > 0 and lows[later - 1] > ticket do refund, later = min(refund, lows[later]), later - 2 end
    for place = later + 2, #lows, 2 do lows[place] = lows[place] - refund end
    s.missing = s.missing - refund
    if s.missing == 0 then s.at = now end
  end
`
)
