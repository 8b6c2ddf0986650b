/** Code in which the fields of a count `s` are places in a list: `born`, `freshAt`, `held`, and then `fields`. */
export const placed = (code: string, fields: ReadonlyArray<string> = []): string =>
  code.replace(/\bs\.(\w+)/g, (_, name: string) => `s[${["born", "freshAt", "held", ...fields].indexOf(name) + 1}]`)

/**
 * The Lua that defines an algorithm. Its functions take a count `s`, as it is stored, and the rate's numbers `r`.
 *
 * Held costs are not known to a rule: they come in as `ahead`. A charge is dated `at`, which may lie a little ahead if
 * `canDate` agrees, and then covers a start at any instant until then.
 */
export const rule = (algorithm: string, fields: ReadonlyArray<string>, code: string): string => `
makers["${algorithm}"] = function(rule)${placed(code, fields)}  return rule
end
`

/** Defines `ruleOf`, and what rules are written with. The definitions of `rule` may follow. */
export const rules: string = `
local floor, min, max, huge = math.floor, math.min, math.max, math.huge
local function due(at) return at - now <= 1e-5 + now * 5e-16 end

local makers, rules = {}, {}
local function ruleOf(algorithm)
  -- A table that is made with its fields need not grow.
  rules[algorithm] = rules[algorithm] or makers[algorithm]({
    unspent = 0, advance = 0, used = 0, freshAt = 0, earliest = 0, canDate = 0, charge = 0, settle = 0
  })
  return rules[algorithm]
end
`
