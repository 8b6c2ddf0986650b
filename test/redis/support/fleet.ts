import { Clock, Effect } from "effect"
import {
  createKeyed,
  createLimiter,
  type KeyedOptions,
  type Limiter,
  type LimiterOptions,
  type RunOptions
} from "../../../src/promise/index.js"
import type { RedisStoreOptions } from "../../../src/redis/options.js"
import { uniqueName } from "./server.js"
import { type Place, virtualFleet } from "./virtual.js"

/** Promise limiters of one name, each in a process of its own, and a log of what became of their calls. */
export const fleetOf = Effect.fnUntraced(function*(place: Place, options: LimiterOptions, store?: RedisStoreOptions) {
  const fleet = yield* virtualFleet(place)
  const { clock } = fleet
  const name = uniqueName()
  const log: Record<string, number | string> = {}
  const join = (overrides?: LimiterOptions, storeOverrides?: RedisStoreOptions) => {
    const wire = fleet.process({ ...store, ...storeOverrides })
    return Object.assign(createLimiter({ name, clock, store: wire.store, ...options, ...overrides }), { wire })
  }
  const joinKeyed = (overrides?: KeyedOptions) => {
    const wire = fleet.process(store)
    return Object.assign(createKeyed({ name, clock, store: wire.store, ...options, ...overrides }), { wire })
  }
  const sleep = (millis: number) => Effect.runPromise(Effect.provideService(Effect.sleep(millis), Clock.Clock, clock))
  const call = (limiter: Limiter, label: string, duration = 0, options?: RunOptions) => {
    limiter.run(() => {
      log[label] = clock.currentTimeMillisUnsafe()
      return duration > 0 ? sleep(duration) : undefined
    }, options).catch((error) => log[label] = `${error.reason?._tag ?? error} at ${clock.currentTimeMillisUnsafe()}`)
    return fleet.advance(0)
  }
  /** What is left of each rate, as a new process sees it. */
  const remaining = Effect.promise(async () =>
    (await join().stats({ fresh: true })).rates.map((rate) => rate.remaining)
  )
  return { ...fleet, remaining, call, join, joinKeyed, log, name, sleep }
})

/** A connection that neither delivers nor fails. */
export const silence = () => new Promise<never>(() => {})
