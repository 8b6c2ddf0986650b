/** What must hold on every platform. It is given the modules, however they were loaded, and tells what it saw. */
export const scenario = async ({ Effect }, { Limiter }, { createLimiter, debounce, memoize }, { createFetch }) => {
  const limiter = createLimiter({ concurrency: 2, rate: "3/50ms" })
  let running = 0
  let peak = 0
  const task = async (id) => {
    peak = Math.max(peak, ++running)
    await new Promise((resolve) => setTimeout(resolve, 5))
    running--
    return id
  }
  const began = performance.now()
  const results = await Promise.all([
    ...[1, 2, 3, 4].map((id) => limiter.run(() => task(id))),
    Effect.runPromise(Effect.promise(() => task(5)).pipe(Limiter.limit(limiter.effect)))
  ])
  // Browsers blur their clocks.
  const waited = performance.now() - began >= 49

  const timedOut = await limiter.run(() => new Promise(() => {}), { timeout: 5, releaseOnAbort: true }).catch((e) => e)
  const shout = debounce((text) => text.toUpperCase(), { wait: 5 })
  let runs = 0
  const count = memoize(() => ++runs)
  const answers = [new Response("", { status: 429, headers: { "retry-after": "0" } }), new Response("ok")]
  const limitedFetch = createFetch(limiter, { fetch: async () => answers.shift() })

  return {
    results,
    peak,
    waited,
    timedOut: timedOut.name,
    debounced: await Promise.all([shout("a"), shout("b")]),
    memoized: await Promise.all([count("x"), count("x")]),
    fetched: await (await limitedFetch("http://localhost/")).text(),
    scoped: await Effect.runPromise(Effect.scoped(
      Effect.flatMap(
        Limiter.make({ rate: "1/5ms" }),
        (own) => Effect.forEach([1, 2], (id) => Limiter.limit(own)(Effect.succeed(id)))
      )
    ))
  }
}
