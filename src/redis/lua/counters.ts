/**
 * The arithmetic of the engine's bucket, fixed window and spacing. Each function takes a rate's count `s` and its numbers
 * `r`. Held costs are not known here: they come in as `ahead`. A charge is dated `at`, which may lie a little ahead if
 * `canDate` agrees, and then covers a start at any instant until then.
 */
export const counters: string = `
makers["token-bucket"] = function(rule)
  -- "lows" are pairs of a ticket and what was missing before its charge. The tokens of the charge "pinTicket", which is
  -- dated ahead, are "pinned": they do not begin to come back before "pinnedUntil".
  function rule.load(s, v)
    s.missing, s.at, s.charges, s.lows, s.pinned, s.pinnedUntil, s.pinTicket = v[4] or 0, v[5] or now, v[6] or 0, v[7] or {}, v[8], v[9], v[10]
  end
  function rule.save(s, freshAt, held) return { s.born, freshAt, held, s.missing, s.at, s.charges, s.lows, s.pinned, s.pinnedUntil, s.pinTicket } end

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
    local margin = slack(min(r.limit, r.burst))
    if tokens <= margin then return now end
    if r.stepped then return s.at + math.ceil((tokens - margin) / r.limit) * r.window end
    local at, ofPinned = s.at + tokens * r.window / r.limit, s.pinned and tokens - s.missing + s.pinned or 0
    return ofPinned > margin and max(at, s.pinnedUntil + ofPinned * r.window / r.limit) or at
  end

  function rule.used(s) return s.missing end
  function rule.freshAt(s, r) return gainedAt(s, r, s.missing) end
  function rule.earliest(s, r, cost, ahead) return gainedAt(s, r, s.missing + cost + ahead - r.burst) end

  function rule.canDate(s, r, at)
    if r.stepped then return s.missing == 0 or at < s.at + r.window end
    return not s.pinned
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
    elseif s.missing < (at - now) / r.window * r.limit then
      s.pinned, s.pinnedUntil, s.pinTicket = cost, at, s.charges
    end
    s.missing = s.missing + cost
    return s.charges
  end

  function rule.settle(s, r, ticket, change)
    if change > 0 then return rule.charge(s, r, change, now) end
    if ticket < 0 then return end
    if ticket == s.pinTicket then s.pinned = max(0, s.pinned + change) end
    local lows = s.lows
    local refund, later = min(-change, s.missing - (s.pinned or 0)), #lows
    while later > 0 and lows[later - 1] > ticket do refund, later = min(refund, lows[later]), later - 2 end
    for place = later + 2, #lows, 2 do lows[place] = lows[place] - refund end
    s.missing = s.missing - refund
    if s.missing == 0 then s.at = now end
  end
  return rule
end

makers["fixed-window"] = function(rule)
  function rule.load(s, v) s.ends, s.spent, s.serial = v[4] or -1e18, v[5] or 0, v[6] or 0 end
  function rule.save(s, freshAt, held) return { s.born, freshAt, held, s.ends, s.spent, s.serial } end
  function rule.advance() end

  -- When a window that opens at "at" ends. Lua knows no time zones, so a calendar comes as its nearby boundaries.
  local function nextEnd(s, r, at)
    if not r.align then return max(at, s.ends) + r.window end
    local calendarNow = now - (state.offset or 0)
    for _, boundary in ipairs(r.boundaries or none) do
      if boundary > calendarNow + 0.01 then return now + boundary - calendarNow end
    end
    return max(now + r.window - calendarNow % r.window, s.ends + r.window)
  end

  function rule.used(s) return due(s.ends) and 0 or s.spent end
  function rule.freshAt(s) return max(now, s.ends) end
  function rule.earliest(s, r, cost, ahead)
    local excess = min(rule.used(s), r.limit) + ahead + cost - r.limit - slack(r.limit)
    if excess <= 0 then return now end
    return (due(s.ends) and nextEnd(s, r, now) or s.ends) + (math.ceil(excess / r.limit) - 1) * r.window
  end
  function rule.canDate(s, r, at) return at < (due(s.ends) and nextEnd(s, r, at) or s.ends) end
  function rule.charge(s, r, cost, at)
    if due(s.ends) then s.ends, s.spent, s.serial = nextEnd(s, r, at), 0, s.serial + 1 end
    s.spent = s.spent + cost
    return s.serial
  end
  function rule.settle(s, r, ticket, change)
    if change > 0 then rule.charge(s, r, change, now) elseif ticket == s.serial then s.spent = max(0, s.spent + change) end
  end
  return rule
end

makers["spaced"] = function(rule)
  function rule.load(s, v) s.from, s.cost, s.serial = v[4] or -1e18, v[5] or 0, v[6] or 0 end
  function rule.save(s, freshAt, held) return { s.born, freshAt, held, s.from, s.cost, s.serial } end
  function rule.advance() end
  function rule.freshAt(s, r) return max(now, s.from + s.cost * r.window / r.limit) end
  function rule.used(s, r) return due(rule.freshAt(s, r)) and 0 or s.cost end
  function rule.earliest(s, r, _, ahead) return rule.freshAt(s, r) + ahead * r.window / r.limit end
  function rule.canDate() return true end
  function rule.charge(s, r, cost, at)
    s.from, s.cost, s.serial = max(at, rule.freshAt(s, r)), cost, s.serial + 1
    return s.serial
  end
  function rule.settle(s, r, ticket, change)
    if change > 0 and due(rule.freshAt(s, r)) then rule.charge(s, r, change, now)
    elseif change > 0 or ticket == s.serial then s.cost = max(0, s.cost + change) end
  end
  return rule
end
`
