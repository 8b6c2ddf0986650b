import { rule } from "./rule.js"

const fields = ["ends", "spent", "serial"]

/** A count that starts anew with each window. */
export const fixedWindow: string = /* @__PURE__ */ rule(
  "fixed-window",
  fields,
  `
  function rule.unspent(born) return { born, 0, 0, -1e18, 0, 0 } end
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
    local excess = min(rule.used(s), r.limit) + ahead + cost - r.limit - r.slack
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
`
)
