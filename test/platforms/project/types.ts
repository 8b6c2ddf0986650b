import { Effect } from "effect"
import { Limiter } from "effect-limits"
import { createFetch } from "effect-limits/http"
import { createLimiter } from "effect-limits/promise"

const limiter = createLimiter({ rate: "5/s" })
const limitedFetch = createFetch(limiter)

export const status: Promise<number> = limiter.run(({ signal }) => fetch("/", { signal })).then((each) => each.status)
export const standIn: typeof fetch = limitedFetch
export const text: Promise<string> = limitedFetch(new Request("/"), { method: "POST" }).then((each) => each.text())
export const one: Promise<number> = Effect.runPromise(Effect.succeed(1).pipe(Limiter.limit(limiter.effect)))

// A type that is missing would be `any`, and let these pass.
// @ts-expect-error A signal has no such member.
void limiter.run(({ signal }) => signal.nothing)
// @ts-expect-error A number is no address.
void limitedFetch(1)
// @ts-expect-error A response has no such member.
void limitedFetch("/").then((response) => response.nothing)
