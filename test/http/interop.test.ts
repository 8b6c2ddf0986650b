import { setTimeout } from "node:timers/promises"
import { describe, expect, it } from "vitest"
import { createKeyed, createLimiter } from "../../src/promise/index.js"
import { limitedApp, modes } from "./expressRateLimit.js"
import { servers } from "./servers.js"
import { clients, serve, times } from "./support.js"

/** Sends requests from a client that knows only its own cap. Gives their statuses. */
const statuses = async (makeClient: typeof clients[number][1], url: string, count: number, concurrency: number) => {
  const send = makeClient(createLimiter({ concurrency }), {})
  return (await Promise.all(times(count, () => send(url)))).map(({ status }) => status)
}

describe.each(clients)("%s", (_, makeClient) => {
  it.each(modes)("follows express-rate-limit in mode %s", async (mode) => {
    const { app, count } = limitedApp(mode)
    expect(await statuses(makeClient, await serve(app), 40, 4)).toEqual(times(40, () => 200))
    expect(count.refusals).toBeLessThanOrEqual(2)
  })

  describe.each(servers)("against %s", (_, makeServer) => {
    it("follows a rate", async () => {
      const perClient = createKeyed({ rate: "10/s" })
      let refusals = 0
      perClient.get("127.0.0.1").subscribe((event) => event._tag === "Refused" && refusals++)
      expect(await statuses(makeClient, await makeServer(perClient), 25, 4)).toEqual(times(25, () => 200))
      expect(refusals).toBe(0)
    })

    it("comes down to a cap", async () => {
      const limiter = createLimiter({ concurrency: 2 })
      const url = await makeServer(limiter, {}, () => setTimeout(20))
      expect(await statuses(makeClient, url, 20, 6)).toEqual(times(20, () => 200))
      expect(limiter.stats().totals.refused).toBeLessThanOrEqual(4)
    })
  })
})
