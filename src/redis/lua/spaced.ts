import { rule } from "./rule.js"

const fields = ["from", "cost", "serial"]

/** A gap after each call. */
export const spaced: string = /* @__PURE__ */ rule(
  "spaced",
  fields,
  `
  function rule.unspent(born) return { born, 0, 0, -1e18, 0, 0 } end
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
`
)
