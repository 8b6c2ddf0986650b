import { build } from "esbuild"
import { convertV4MiniflareOptions, Miniflare, Response } from "miniflare"
import { setTimeout as sleep } from "node:timers/promises"
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, inject, it } from "vitest"

interface Answer {
  readonly echo?: string
  readonly error?: string
  readonly message?: string
  readonly startedAt: number
  readonly endedAt: number
  readonly waiting: number
  readonly running: number
}

const { outputFiles: [{ text: script }] } = await build({
  absWorkingDir: inject("project"),
  entryPoints: ["workerd/worker.js"],
  bundle: true,
  format: "esm",
  conditions: ["workerd", "worker", "browser"],
  write: false
})

// The oldest date that the docs allow has no Node.js API; a recent one has `setImmediate` and `AsyncLocalStorage`.
describe.each(["2024-10-14", "2026-12-01"])("workerd with compatibility date %s", (compatibilityDate) => {
  let worker: Miniflare
  let upstream: { paths: Array<string>; open: number; peak: number }
  const logs: Array<string> = []

  /** Every `fetch` of the worker ends here, so nothing leaves the machine. */
  const outboundService = async ({ url }: { url: string }): Promise<Response> => {
    const [seen, path] = [upstream, new URL(url).pathname.slice(1)]
    seen.paths.push(path)
    seen.peak = Math.max(seen.peak, ++seen.open)
    await sleep(path === "slow" ? 2000 : path === "once" ? 300 : 40)
    seen.open--
    return new Response(path)
  }

  beforeAll(async () => {
    worker = new Miniflare(convertV4MiniflareOptions({
      cf: false,
      modules: true,
      script,
      compatibilityDate,
      outboundService,
      durableObjects: { object: "Shared" },
      handleStructuredLogs: ({ message }) => void logs.push(message)
    }))
    await worker.ready
  })
  afterAll(() => worker.dispose())
  beforeEach(() => void (upstream = { paths: [], open: 0, peak: 0 }))
  afterEach(() => expect(logs.splice(0)).toEqual([]))

  const ask = async (route: string, body = ""): Promise<Answer> => {
    const response = await worker.dispatchFetch(`http://localhost/${route}`, { method: "POST", body })
    const text = await response.text()
    expect(response.status, text).toBe(200)
    return JSON.parse(text)
  }
  const names = Array.from({ length: 10 }, (_, index) => `request-${index}`)
  const overlap = (route: string): Promise<Array<Answer>> => Promise.all(names.map((name) => ask(route, name)))
  const echoes = (answers: Array<Answer>) => answers.map((answer) => answer.echo ?? answer.message)
  const stats = () => expect.poll(() => ask("stats"), { timeout: 20_000 })

  /** workerd itself warns when work that a request left behind is answered. */
  const forgiveLeftovers = (): void =>
    void logs.push(...logs.splice(0).filter((line) => !/^\s+at |different request context/.test(line)))

  it("runs a call while the module loads", async () => expect(await ask("startup")).toBe("ran"))

  it.each(["cap", "keyed", "all", "map", "fetch", "acquire", "retry", "queue", "guard", "effect-cap"])(
    "%s: overlapping requests share a cap, and each does its own I/O",
    async (route) => {
      expect(echoes(await overlap(route))).toEqual(names)
      expect(upstream.peak).toBeLessThanOrEqual(2)
    }
  )

  it.each(["rate", "effect-rate"])("%s: the timer outlives the request that set it", async (route) => {
    const answers = await overlap(route)
    expect(echoes(answers)).toEqual(names)
    const starts = answers.map(({ startedAt }) => startedAt).sort()
    const gaps = starts.slice(1).map((start, index) => start - starts[index]).sort((a, b) => a - b)
    // Each request reads a clock of its own, in whole milliseconds.
    starts.forEach((start, index) => expect(start - starts[0]).toBeGreaterThanOrEqual(60 * index - 2))
    // A lost timer would be noticed only after 500 ms.
    expect(gaps[4]).toBeLessThan(250)
  })

  it("times out each task in turn", async () => {
    expect((await overlap("timeout")).map(({ error }) => error)).toEqual(names.map(() => "TimeoutError"))
    expect(await overlap("effect-failing")).toEqual(names.map(() => "TimeoutError"))
  })

  it("refuses at maxWait, keeps the slot of a long task, and tells when it is idle", async () => {
    const holding = ask("hold")
    await stats().toMatchObject({ running: 1 })
    const idle = ask("idle")
    const patient = ask("single", "patient")
    const refused = await Promise.all(["impatient", "effect-impatient"].map(overlap))
    expect(new Set(refused.flat().map(({ error }) => error))).toEqual(new Set(["WaitExceeded"]))
    expect((await patient).startedAt).toBeGreaterThanOrEqual((await holding).endedAt)
    expect(await idle).toMatchObject({ running: 0, waiting: 0 })
  })

  it.each([["resume", { echo: "x" }], ["clear", { error: "Cleared" }]])(
    "%s reaches a call in another request",
    async (control, answer) => {
      await ask("pause")
      const waiting = ask("single", "x")
      await stats().toMatchObject({ waiting: 1 })
      await ask(control)
      expect(await waiting).toMatchObject(answer)
      await ask("resume")
    }
  )

  it("takes back the slot and the places of a request that has ended", async () => {
    await ask("walk-away")
    await stats().toMatchObject({ running: 1, waiting: 2 })
    expect(await ask("single", "next")).toMatchObject({ echo: "next" })
    await stats().toMatchObject({ running: 0, waiting: 0 })
    forgiveLeftovers()
  })

  it("takes over the timer of a request that has ended", async () => {
    await ask("hold-back")
    const waiting = ask("single", "x")
    await stats().toMatchObject({ waiting: 1 })
    await ask("walk-away")
    expect(await waiting).toMatchObject({ echo: "x" })
    expect(await ask("single", "next")).toMatchObject({ echo: "next" })
    forgiveLeftovers()
  })

  it("runs calls that were passed to waitUntil", async () => {
    await overlap("wait-until")
    await expect.poll(() => upstream.paths.length, { timeout: 20_000 }).toBe(names.length)
  })

  it("queues more calls than a request may have timers", async () => expect(await ask("many")).toBe(12_000))

  it.each(["debounce", "effect-debounce", "throttle"])("%s: requests share runs", async (route) => {
    expect(new Set(echoes(await overlap(route)))).toEqual(new Set(upstream.paths))
    expect(upstream.paths.length).toBeLessThan(names.length)
  })

  it("batches the items of several requests", async () => {
    expect(echoes(await overlap("batch"))).toEqual(names)
    expect(upstream.paths).toContain("3")
  })

  it("shares a memoized run", async () => {
    expect(echoes(await overlap("memoize"))).toEqual(names.map(() => "once"))
    expect(upstream.paths).toEqual(["once"])
  })

  it("shares a limiter and a memoized run in a Durable Object", async () => {
    expect(echoes(await overlap("object"))).toEqual(names)
    expect(upstream.paths.toSorted()).toEqual(["once", ...names])
    expect(upstream.peak).toBeLessThanOrEqual(2)
  })

  it.each(["slowly", "endless"])("names the cause and the way out when a shared run ends (%s)", async (name) => {
    await ask(`start-${name}`)
    const { error, message } = await ask(`join-${name}`)
    expect(error).toBe("Cleared")
    expect(message).toMatch(/request that ran this work has ended.*ctx\.waitUntil/)
    forgiveLeftovers()
  })
})
