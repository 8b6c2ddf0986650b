/** What the page is running, as one would type it with the hook and with Effect. */
import type { Preset, Values } from "./presets.ts"

const constructors = {
  useThrottler: "Throttle.make",
  useDebouncer: "Debounce.make",
  useBatcher: "Batch.make",
  useRateLimiter: "Throttle.makeRateLimited"
}

/** Characters of an object that fit on one line. */
const ROOM = 44

const show = (value: unknown, indent = ""): string => {
  if (typeof value !== "object") return JSON.stringify(value)
  const inner = `${indent}  `
  const fields = Object.entries(value!).map(([key, part]) => `${key}: ${show(part, inner)}`)
  const line = `{ ${fields.join(", ")} }`
  return line.length <= ROOM ? line : `{\n${inner}${fields.join(`,\n${inner}`)}\n${indent}}`
}

export const snippetsOf = (preset: Preset, values: Values): { readonly hook: string; readonly effect: string } => {
  const options = show(preset.options(values))
  if (preset.hook !== "useLimiter") {
    return {
      hook: `${preset.hook}(task, ${options})`,
      effect: `const paced = yield* ${constructors[preset.hook]}(task, ${options})\nyield* paced(id)`
    }
  }
  const hook = `useLimiter(${options})`
  const make = `const limiter = yield* Limiter.make(${options})`
  return preset.learns
    ? {
      hook: `const limiter = ${hook}\nconst limitedFetch = useMemo(() => createFetch(limiter), [limiter])`,
      effect: `${make}\nconst http = yield* HttpClient.HttpClient\nconst client = http.pipe(limitClient(limiter))`
    }
    : { hook, effect: `${make}\nyield* work.pipe(Limiter.limit(limiter))` }
}
