/** What to say of an option that does not exist where it was given. */

/** Options by where they belong. Names only, so that a message pulls no reader into a bundle. */
export const homes = {
  rate: "limit window algorithm burst stepped align timeZone unit countFrom",
  queue: "capacity overflow order aging weights",
  retry: "times delay factor maxDelay jitter while budget onRetry",
  limiter: "concurrency rate queue maxWait paused name store restore debug drain",
  keyed: "perKey maxKeys",
  call: "cost permits priority tenant meta settle signal timeout retry releaseOnAbort",
  store: "prefix lease onOutage"
}

const groups = ["rate", "queue", "retry"] as const

const livesIn = (home: keyof typeof homes, key: string): boolean => homes[home].split(" ").includes(key)

/** Where `key` belongs, seen from an object that takes `keys`. */
const advice = (key: string, keys: ReadonlyArray<string>): string | undefined => {
  // A group is known by its second name: a bucket has a `capacity` too.
  const here = groups.find((group) => keys.includes(homes[group].split(" ")[1]))
  const group = groups.find((each) => livesIn(each, key))
  const inLimiter = keys.includes("paused")
  const inCall = keys.includes("cost")
  if (key === here) return "its fields go directly here"
  if (group && keys.includes(group)) return `it belongs inside ${group}`
  // The named modules and `rateLimit` have a group's fields at their top level.
  const nested = here && !inLimiter && !keys.includes("enabled")
  if (nested) {
    if (group && group !== here) return `it belongs inside ${group}`
    if (livesIn(here === "retry" ? "call" : "limiter", key)) return `it belongs beside ${here}, not inside it`
  }
  if (inCall && group && group !== "retry") return `it belongs to the limiter, inside ${group}`
  if (inCall && livesIn("limiter", key)) return "it belongs to the limiter, not to a call"
  if (!inLimiter && !nested) return undefined
  if (livesIn("call", key)) return "it belongs to each call"
  if (livesIn("keyed", key)) return "it belongs to a keyed limiter, when that is made"
  return livesIn("store", key) ? "it belongs to the store" : undefined
}

/** The `expected` of an error about an unknown key. */
export const noSuchOption = (key: string, keys: ReadonlyArray<string>): string => {
  const hint = advice(key, keys)
  return `no option of that name${hint ? ` (${hint})` : ""}; there are ${keys.join(", ")}`
}
