/** What can be chosen, and how the sliders become options. */
import type { LimiterOptions, RateOptions } from "effect-limits/promise"

export const sliders = {
  concurrency: { label: "Concurrency", min: 1, max: 10, step: 1, initial: 3 },
  limit: { label: "Calls per window", min: 1, max: 12, step: 1, initial: 4 },
  window: { label: "Window", min: 250, max: 5000, step: 250, initial: 1000, unit: "ms" },
  burst: { label: "Bucket size", min: 1, max: 12, step: 1, initial: 6 },
  capacity: { label: "Queue capacity", min: 0, max: 40, step: 1, initial: 14 },
  wait: { label: "Wait", min: 0, max: 3000, step: 100, initial: 800, unit: "ms" },
  maxSize: { label: "Batch size", min: 1, max: 12, step: 1, initial: 4 },
  hidden: { label: "Server's rate", min: 5, max: 60, step: 5, initial: 20, unit: "a second" },
  takes: { label: "Each task takes", min: 100, max: 5000, step: 100, initial: 600, unit: "ms" }
}

export type Slider = keyof typeof sliders
export type Values = Record<Slider, number>

export const initialValues = Object.fromEntries(
  Object.entries(sliders).map(([name, { initial }]) => [name, initial])
) as Values

export interface Preset {
  readonly name: string
  readonly about: string
  readonly sliders: ReadonlyArray<Slider>
  readonly hook: "useLimiter" | "useThrottler" | "useDebouncer" | "useBatcher" | "useRateLimiter"
  /** The limiter serves an HTTP client, and learns its rate from the replies. */
  readonly learns?: true
  readonly options: (values: Values) => object
}

const rated = (name: string, algorithm: RateOptions["algorithm"], about: string): Preset => {
  const bucket = algorithm === "token-bucket"
  return {
    name,
    about,
    sliders: ["limit", "window", ...bucket ? ["burst" as const] : [], "concurrency", "capacity"],
    hook: "useLimiter",
    options: ({ burst, capacity, concurrency, limit, window }): LimiterOptions => ({
      rate: { algorithm, limit, window, ...bucket && { burst } },
      concurrency,
      queue: { capacity }
    })
  }
}

export const presets: ReadonlyArray<Preset> = [
  rated("Sliding window", "sliding-window", "The limit holds in every span of one window, wherever it starts."),
  rated("Token bucket", "token-bucket", "Idle time earns a burst. After it, calls start at the refill rate."),
  rated("Fixed window", "fixed-window", "The whole allowance comes back at the end of each window."),
  rated("Spaced", "spaced", "An even gap between starts, and no bursts."),
  {
    name: "Semaphore",
    about: "A cap on the calls that run at once, with no rate.",
    sliders: ["concurrency", "capacity"],
    hook: "useLimiter",
    options: ({ capacity, concurrency }) => ({ concurrency, queue: { capacity } })
  },
  {
    name: "Throttle",
    about: "The first call runs now, and the latest when the wait ends. Those between share its result.",
    sliders: ["wait"],
    hook: "useThrottler",
    options: ({ wait }) => ({ wait })
  },
  {
    name: "Debounce",
    about: "Only the last call of a burst runs, once the calls have stopped.",
    sliders: ["wait"],
    hook: "useDebouncer",
    options: ({ wait }) => ({ wait })
  },
  {
    name: "Batch",
    about: "Calls run together, when enough have gathered or the oldest has waited.",
    sliders: ["wait", "maxSize"],
    hook: "useBatcher",
    options: ({ maxSize, wait }) => ({ wait, maxSize })
  },
  {
    name: "Refuse",
    about: "No queue: a call over the limit is refused at once.",
    sliders: ["limit", "window"],
    hook: "useRateLimiter",
    options: ({ limit, window }) => ({ limit, window })
  },
  {
    name: "Hidden rate",
    about: "The server answers 429 and states no limit. The client finds the rate, and follows when you change it.",
    sliders: ["hidden"],
    hook: "useLimiter",
    learns: true,
    options: () => ({ concurrency: 8 })
  }
]
