import type { Effect, Scope } from "effect"
import { expectTypeOf } from "vitest"
import { type Batch, Debounce, type InvalidOptions, type LimiterError } from "../../src/index.js"
import { batch, debounce, rateLimit } from "../../src/promise/index.js"
import * as React from "../../src/react/index.js"
import * as Solid from "../../src/solid/index.js"

const search = debounce(async (text: string, page: number) => [text, page].join(), { wait: 1 })
expectTypeOf(search("a", 1)).toEqualTypeOf<Promise<string>>()
expectTypeOf(search.getState().lastArgs).toEqualTypeOf<[string, number] | undefined>()
// @ts-expect-error the arguments are kept
void search(1)

expectTypeOf(rateLimit(() => 1, { limit: 1, window: 1 }).tryRun()).toEqualTypeOf<boolean>()
expectTypeOf(batch(async (ids: Array<number>) => ids.map(String), { wait: 1 })(1)).toEqualTypeOf<Promise<string>>()
expectTypeOf(batch((ids: Array<number>) => ids.map(async (id) => id), { wait: 1 })(1)).toEqualTypeOf<Promise<number>>()
expectTypeOf(batch(async (_: Array<number>) => {}, { wait: 1 })(1)).toEqualTypeOf<Promise<undefined>>()
// @ts-expect-error a batch gives an array or nothing
batch((ids: Array<number>) => ids.length, { wait: 1 })

declare const work: (ids: Array<number>) => Effect.Effect<Array<string>, "failed", "Db">
expectTypeOf(Debounce.make(work, { wait: 1 })).toEqualTypeOf<
  Effect.Effect<Debounce.Debounced<[ids: Array<number>], Array<string>, "failed">, InvalidOptions, "Db" | Scope.Scope>
>()
declare const load: Effect.Success<ReturnType<typeof Batch.make<number, Array<string>, "failed", never>>>
expectTypeOf(load(1)).toEqualTypeOf<Effect.Effect<string, "failed" | LimiterError>>()

const [count, setCount, throttler] = React.useThrottledState(0, { wait: 1 }, (state) => ({ busy: state.waiting > 0 }))
expectTypeOf(count).toEqualTypeOf<number>()
setCount((n) => n + 1)
expectTypeOf(throttler.state).toEqualTypeOf<{ busy: boolean }>()
expectTypeOf(React.useLimiter({}).state).toEqualTypeOf<undefined>()
expectTypeOf(React.useAsyncQueuedState(async (n: number) => `${n}`)[2].run(1)).toEqualTypeOf<Promise<string>>()

const [text, limiter] = Solid.createRateLimitedValue(() => "a", () => ({ limit: 1, window: 1 }), (s) => s.remaining)
expectTypeOf(text()).toEqualTypeOf<string>()
expectTypeOf(limiter.state()).toEqualTypeOf<number>()
