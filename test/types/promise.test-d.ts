import { expectTypeOf } from "vitest"
import {
  all,
  any,
  createKeyed,
  createLimiter,
  fromEffect,
  type Keyed,
  type Limiter,
  type Permit
} from "../../src/promise/index.js"

const limiter = createLimiter({ concurrency: "8", rate: ["5/s", { limit: 1, window: "1m" }] })

expectTypeOf(limiter.run(() => Math.random())).toEqualTypeOf<Promise<number>>()
expectTypeOf(limiter.run(({ signal }) => fetch("", { signal }), { retry: 3 })).toEqualTypeOf<Promise<Response>>()
expectTypeOf(limiter.run(() => Math.random() > 0.5 ? Promise.resolve(String()) : null)).toEqualTypeOf<
  Promise<string | null>
>()
expectTypeOf(limiter.acquire()).toEqualTypeOf<Promise<Permit>>()

limiter.run(async () => ({ tokens: 5 }), {
  settle: (reply) => {
    expectTypeOf(reply).toEqualTypeOf<{ tokens: number }>()
    return reply
  }
})

// wrap keeps this, the parameters and the result.
declare function send(this: { readonly host: string }, text: string, copies?: number): Promise<boolean>
const limited = limiter.wrap(send, (text, copies) => ({ cost: text.length * (copies ?? 1) }))
expectTypeOf(limited).thisParameter.toEqualTypeOf<{ readonly host: string }>()
expectTypeOf(limited).parameters.toEqualTypeOf<[text: string, copies?: number | undefined]>()
expectTypeOf(limited).returns.toEqualTypeOf<Promise<boolean>>()

// Options that read fewer arguments do not narrow the function.
const add = limiter.wrap((a: number, b: number) => a + b, (a) => ({ cost: a }))
expectTypeOf(add(1, 2)).toEqualTypeOf<Promise<number>>()

// A generic function stays generic.
const echo = limiter.wrap(async <T>(value: T) => ({ value }))
expectTypeOf(echo(new Date())).toEqualTypeOf<Promise<{ value: Date }>>()

limiter.subscribe((event) => {
  if (event._tag === "Started") expectTypeOf(event.waited).toEqualTypeOf<number>()
  // @ts-expect-error: only some events are about a call
  void event.call
})

const byId = createKeyed((id: number) => ({ concurrency: id }))
expectTypeOf(all([byId.get(1), any([limiter])])).toEqualTypeOf<Limiter>()
expectTypeOf(fromEffect(limiter.effect)).toEqualTypeOf<Limiter>()
expectTypeOf(fromEffect(byId.effect)).toEqualTypeOf<Keyed<number>>()

// @ts-expect-error: the keys are numbers
byId.get("a")
// @ts-expect-error: a promise has already started
limiter.run(fetch(""))
// @ts-expect-error: a misspelt option
limiter.run(() => 1, { retries: 3 })
// @ts-expect-error: a permit has no run to time
limiter.acquire({ timeout: 5 })
// @ts-expect-error: an argument is missing
add(1)
// @ts-expect-error: a limiter of the other API
all([limiter.effect])
