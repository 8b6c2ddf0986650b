import { Effect } from "effect"
import * as Adaptive from "../../src/Adaptive.js"
import { FixedWindow, Keyed, Limiter, PriorityQueue, Semaphore, SlidingWindow, TokenBucket } from "../../src/index.js"

export interface Kind {
  /** Given tasks of `duration` ms, every kind starts one call per 1000 ms. */
  make: (
    common: Omit<Limiter.Options, "concurrency" | "rate">
  ) => Effect.Effect<Limiter.Limiter, unknown, import("effect").Scope.Scope>
  duration: number
  /** Its openings depend on time alone, so it can name them in advance. */
  timed: boolean
  /** Call options that can never fit, if there are any. */
  oversized?: Limiter.CallOptions
}

const capped = (make: Kind["make"]): Kind => ({ make, duration: 1000, timed: false, oversized: { permits: 2 } })
const timed = (make: Kind["make"]): Kind => ({ make, duration: 300, timed: true, oversized: { cost: 2 } })
const bucket = { capacity: 1, refill: 1, interval: 1000 }
const window = { limit: 1, window: 1000 }

export const kinds: Record<string, Kind> = {
  "Semaphore": capped((common) => Semaphore.make({ permits: 1, ...common })),
  "PriorityQueue": capped(({ queue, ...common }) => PriorityQueue.make({ concurrency: 1, ...queue, ...common })),
  "adaptive cap": capped((common) =>
    Limiter.make({ concurrency: Adaptive.aimd({ min: 1, max: 1, initial: 1 }), ...common })
  ),
  "TokenBucket": timed((common) => TokenBucket.make({ ...bucket, ...common })),
  "stepped TokenBucket": timed((common) => TokenBucket.make({ ...bucket, stepped: true, ...common })),
  "SlidingWindow": timed((common) => SlidingWindow.make({ ...window, ...common })),
  "SlidingWindow from finish": {
    make: (common) => SlidingWindow.make({ limit: 1, window: 700, countFrom: "finish", ...common }),
    duration: 300,
    timed: false,
    oversized: { cost: 2 }
  },
  "FixedWindow": timed((common) => FixedWindow.make({ ...window, ...common })),
  "aligned FixedWindow": timed((common) => FixedWindow.make({ ...window, align: true, ...common })),
  "spaced": {
    ...timed((common) => Limiter.make({ rate: { ...window, algorithm: "spaced" }, ...common })),
    oversized: undefined
  },
  "spaced from finish": {
    make: (common) =>
      Limiter.make({ rate: { limit: 1, window: 700, algorithm: "spaced", countFrom: "finish" }, ...common }),
    duration: 300,
    timed: false
  },
  "a cap and two rates": timed((common) => Limiter.make({ concurrency: 3, rate: ["1/s", "100/min"], ...common })),
  "a key": timed((common) => Effect.map(Keyed.make({ rate: "1/s", ...common }), (keyed) => Keyed.get(keyed, "a key"))),
  "all": timed((common) =>
    Effect.map(Effect.all([Limiter.make({ concurrency: 3 }), Limiter.make({ rate: "1/s", ...common })]), Limiter.all)
  ),
  "any": capped((common) =>
    Effect.map(
      Effect.all([Limiter.make({ concurrency: 1, ...common }), Limiter.make({ concurrency: 1, paused: true })]),
      Limiter.any
    )
  )
}
