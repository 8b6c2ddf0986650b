import { expect, it } from "vitest"
import { blocksOf, makeFolder, serve } from "./samples.js"

const run = (heading: string, given: string, after: string, result: string) =>
  makeFolder().run(`${blocksOf("docs/production.md", heading)[0]}\n${after}`, given, result)

const useLimiter = `import { createLimiter as make } from "effect-limits/promise"
const limiter = make({ name: "api", rate: "5/minute" }); await limiter.run(() => {})`

/** Starts the sample's `app`, and defines `get`. */
const listen =
  `const listening = app.listen(0, "127.0.0.1").unref(); await new Promise((r) => listening.once("listening", r))
const get = (path) => fetch("http://127.0.0.1:" + listening.address().port + path, { headers: { connection: "close" } })`

it.each([
  ["Who is hogging", "[busiest, keys, totals.started, totals.refused]", [
    [{ key: "acme", calls: 3, refusals: 1 }],
    2,
    3,
    1
  ]],
  ["What refused", "causes", [{ limiter: "users", key: "ada", limit: "calls/1m" }]],
  ["Unblock a client", "result", "welcome back"]
])("%s gives what it says", async (heading, result, expected) => {
  expect(await run(heading, "", "", result)).toEqual(expected)
})

it("prom-client's page has both kinds of series, each on lines of its own", async () => {
  const lines = (await run("With prom-client", useLimiter, listen, `await (await get("/metrics")).text()`) as string)
    .split("\n")
  expect(lines).toContain(`limiter_rate_remaining{limiter="api",rate="calls/1m"} 4`)
  expect(lines).toContain("# TYPE process_cpu_seconds_total counter")
  expect(lines.filter((line) => !/^(# (HELP|TYPE) \w+ .+|\w+(\{.*\})? \S+|)$/.test(line))).toEqual([])
})

it("an OpenTelemetry collector gets the series", async () => {
  const bodies: Array<string> = []
  const { origin } = await serve(async (request, response) => {
    bodies.push(`${request.url} ${Buffer.concat(await request.toArray())}`)
    response.end("{}")
  })
  await run("With OpenTelemetry", `${useLimiter}\nconst collector = "${origin}"`, "await exporter.dispose()", "0")
  const { metrics } = JSON.parse(bodies.at(-1)!.replace("/v1/metrics ", "")).resourceMetrics[0].scopeMetrics[0]
  expect(metrics.find(({ name }) => name === "limiter_rate_remaining").gauge.dataPoints).toMatchObject([{
    asDouble: 4
  }])
  expect(metrics.find(({ name }) => name === "limiter_wait_milliseconds").histogram.dataPoints).toHaveLength(1)
})

it("the health route follows the store and the shutdown", async () => {
  const given = `import { createLimiter as make } from "effect-limits/promise"
    import { createStore } from "effect-limits/store"
    let isDown = false
    const store = createStore((keys, change) => isDown ? Promise.reject(new Error("down")) : change(keys.map(() => null)))
    const limiter = make({ name: "api", rate: "5/s", store })`
  const steps = `${listen}
    const seen = []
    for (const step of [() => {}, () => isDown = true, () => isDown = false, () => limiter.close()]) {
      await step(); seen.push((await get("/ready")).status)
    }`
  expect(await run("A health route", given, steps, "seen")).toEqual([200, 503, 200, 503])
})

it("SIGTERM answers the requests that wait, and the process ends", async () => {
  const given = `process.env.PORT = "0"
    import { Server } from "node:net"
    const { listen } = Server.prototype
    Server.prototype.listen = function(port) { return listen.call(this, port, "127.0.0.1") }
    const handler = (_, response) => setTimeout(() => response.end(), 100)`
  const steps = `await new Promise((r) => server.once("listening", r))
    const requests = Array.from({ length: 8 }, () => fetch("http://127.0.0.1:" + server.address().port))
    while (tenants.top(1)[0]?.calls !== 8) await new Promise((r) => setTimeout(r, 1))
    process.kill(process.pid, "SIGTERM")`
  const result = "[(await Promise.all(requests)).map(({ status }) => status), server.listening]"
  expect(await run("Shut down", given, steps, result)).toEqual([Array(8).fill(200), false])
})

it("background work leaves three slots", async () => {
  const steps = `const never = () => new Promise(() => {})
    for (let i = 0; i < 20; i++) runReport(never)
    for (let i = 0; i < 4; i++) runForUser(never)
    const result = [background.stats().running, database.stats().running]
    background.clear(); database.clear(); process.on("unhandledRejection", () => {})`
  expect(await run("Keep slots free for interactive work", "", steps, "result")).toEqual([7, 10])
})

it("one account's events stay in order through a retry, and another's pass", async () => {
  const given = `const posted = []; let failures = 1
    const post = async (event) => { if (event === "a1" && failures-- > 0) throw new Error("down"); posted.push(event) }`
  const steps = `await Promise.all([deliver("a", "a1"), deliver("a", "a2"), deliver("b", "b1")])`
  expect(await run("Keep order across a retry", given, steps, "posted")).toEqual(["b1", "a1", "a2"])
})
