/**
 * The Lua that defines an algorithm. Its functions take a count `s` and the rate's numbers `r`. They work on the count as it
 * is stored, a list, so each `s.name` in `code` becomes a place in it: `born`, `freshAt`, `held`, and then `fields`.
 *
 * Held costs are not known to a rule: they come in as `ahead`. A charge is dated `at`, which may lie a little ahead if
 * `canDate` agrees, and then covers a start at any instant until then.
 */
export const rule = (algorithm: string, fields: ReadonlyArray<string>, code: string): string => `
makers["${algorithm}"] = function(rule)${placed(code, fields)}  return rule
end
`

/** Code in which the fields of a count `s` are places in a list. */
export const placed = (code: string, fields: ReadonlyArray<string> = []): string =>
  code.replace(/\bs\.(\w+)/g, (_, name: string) => `s[${["born", "freshAt", "held", ...fields].indexOf(name) + 1}]`)
