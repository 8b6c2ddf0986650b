/** Compiled with the `node10` resolution of older templates, under which Effect's own types cannot be found. */
import { createFetch } from "effect-limits/http"
import { createLimiter } from "effect-limits/promise"

const limiter = createLimiter({ concurrency: 1 })

export const limitedFetch: typeof fetch = createFetch(limiter)

// @ts-expect-error The result keeps its type.
void limiter.run(() => "ran", { timeout: "1s" }).then((text: number) => console.log(text))
