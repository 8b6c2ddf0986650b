/** Limiters and pacers at the top of a module, and a route for each way to use them. */
import { Context, Effect, Layer, ManagedRuntime } from "effect"
import { Debounce, Limiter } from "effect-limits"
import { createFetch, createGuard } from "effect-limits/http"
import {
  all,
  batch,
  createKeyed,
  createLimiter,
  createWorkQueue,
  debounce,
  memoize,
  throttle
} from "effect-limits/promise"

const sleep = (millis) => new Promise((resolve) => setTimeout(resolve, millis))

/** Only the request's own code can read its body, so this fails in any other request. */
const work = async (request, signal) => {
  const startedAt = Date.now()
  const response = await fetch(`http://upstream/${await request.text()}`, { signal })
  return { startedAt, echo: await response.text() }
}

const spaced = { algorithm: "spaced", limit: 1, window: 60 }
const capped = createLimiter({ concurrency: 2 })
const rated = createLimiter({ rate: spaced })
const single = createLimiter({ concurrency: 1 })
const keyed = createKeyed({ concurrency: 2 })
const both = all([createLimiter({ concurrency: 2 }), createLimiter({ rate: "100/s" })])
const limitedFetch = createFetch(createLimiter({ concurrency: 2 }))
const guard = createGuard(createLimiter({ concurrency: 2 }), { maxWait: "1 minute" })
const queue = createWorkQueue((request) => work(request), { concurrency: 2 })

class Capped extends Context.Service()("Capped") {}
class Rated extends Context.Service()("Rated") {}
class Debounced extends Context.Service()("Debounced") {}
const runtime = ManagedRuntime.make(Layer.mergeAll(
  Layer.effect(Capped, Limiter.make({ concurrency: 2 })),
  Layer.effect(Rated, Limiter.make({ rate: spaced })),
  Layer.effect(Debounced, Debounce.make((request) => Effect.promise(() => work(request)), { wait: 300 }))
))
await runtime.runPromise(Effect.void)
const inEffect = (limiter, request, options) =>
  runtime.runPromise(Effect.promise((signal) => work(request, signal)).pipe(Limiter.limit(limiter, options)))

const debounced = debounce(work, { wait: 300 })
const throttled = throttle(work, { wait: 100 })
const batched = batch(async (texts) => {
  await fetch(`http://upstream/${texts.length}`)
  return texts.map((echo) => ({ echo }))
}, { wait: 300, maxSize: 3 })
const slowly = throttle(() => sleep(60_000), { wait: 60_000, trailing: false })
const remembered = memoize(async () => ({ echo: await (await fetch("http://upstream/once")).text() }))
const endless = memoize(() => sleep(60_000))

const atStartup = await capped.run(() => "ran")

const routes = {
  "startup": () => atStartup,
  "cap": (request) => capped.run(() => work(request)),
  "rate": (request) => rated.run(() => work(request)),
  "keyed": (request) => keyed.get("key").run(() => work(request)),
  "all": (request) => both.run(() => work(request)),
  "map": async (request) => (await capped.map([request], (each) => work(each)))[0],
  "fetch": async (request) => ({ echo: await (await limitedFetch(`http://upstream/${await request.text()}`)).text() }),
  "queue": (request) => queue.run(request),
  "guard": async (request) => (await guard(request, async () => Response.json(await work(request)))).json(),
  "acquire": async (request) => {
    const permit = await capped.acquire()
    return work(request).finally(permit.release)
  },
  "retry": (request) => {
    let attempts = 0
    return capped.run(() => ++attempts < 3 ? Promise.reject(new Error("again")) : work(request), {
      retry: { times: 2, delay: 10 }
    })
  },
  "timeout": () => single.run(({ signal }) => fetch("http://upstream/slow", { signal }), { timeout: 30 }),
  "impatient": (request) => single.run(() => work(request), { maxWait: 50 }),
  "single": (request) => single.run(() => work(request)),
  "many": async () => (await Promise.all(Array.from({ length: 12_000 }, () => capped.run(() => 1)))).length,
  "effect-cap": (request) => inEffect(Capped, request),
  "effect-rate": (request) => inEffect(Rated, request),
  "effect-impatient": (request) => inEffect(single.effect, request, { maxWait: 50 }),
  "effect-failing": () =>
    runtime.runPromise(Effect.never.pipe(Effect.timeout(30), Limiter.limit(Capped), Effect.flip)).then((e) => e._tag),
  "effect-debounce": (request) => runtime.runPromise(Debounced.use((paced) => paced(request))),
  "debounce": (request) => debounced(request),
  "throttle": (request) => throttled(request),
  "batch": async (request) => batched(await request.text()),
  "object": (request, _, { object }) => object.get(object.idFromName("one")).fetch(request).then((each) => each.json()),
  "hold": () => single.run(() => sleep(3500).then(() => ({ endedAt: Date.now() }))),
  "walk-away": () => void [1, 2, 3].forEach(() => single.run(() => sleep(60_000))),
  "wait-until": (_, context) => context.waitUntil(rated.run(() => fetch("http://upstream/later"))),
  "start-slowly": () => void slowly(),
  "join-slowly": () => slowly(),
  "idle": () => single.idle().then(() => single.stats()),
  "hold-back": () => single.holdFor(1500),
  "memoize": () => remembered(),
  "start-endless": () => void endless(),
  "join-endless": () => endless(),
  "pause": () => single.pause(),
  "resume": () => single.resume(),
  "clear": () => single.clear(),
  "stats": () => single.stats()
}

/** The requests of a Durable Object share their timers and I/O. */
export class Shared {
  limiter = createLimiter({ concurrency: 2 })
  once = memoize(async () => (await fetch("http://upstream/once")).text())

  async fetch(request) {
    await this.once()
    const answer = await this.limiter.run(() => work(request))
    await this.limiter.idle()
    return Response.json(answer)
  }
}

export default {
  async fetch(request, env, context) {
    try {
      return Response.json(await routes[new URL(request.url).pathname.slice(1)](request, context, env) ?? null)
    } catch (error) {
      return Response.json({ error: error.reason?._tag ?? error.name, message: error.message })
    }
  }
}
