/** What a client is told when a `Keyed` has no room for its key. */
import { describe, expect, it } from "vitest"
import { createKeyed } from "../../src/promise/index.js"
import { ask, dial, eventually, frameworks, inTurn, pathOf, slowHandler } from "./frameworks.js"
import { virtualTime } from "./support.js"

describe.each(Object.entries(frameworks))("%s", (_, makeServer) => {
  const setUp = async (options = {}) => {
    const [time, slow] = [await virtualTime(Infinity), slowHandler()]
    const keyed = createKeyed({ rate: "2/minute", maxKeys: 2, clock: time.clock })
    const url = await makeServer(keyed, { key: pathOf, ...options }, slow.handle)
    /** A new key is told to come back at `instant`, and is let in then and not before. */
    const expectRoomAt = async (instant: number) => {
      expect(await ask(`${url}/new`)).toMatchObject({ status: 503, retryAfter: String((instant - time.now()) / 1000) })
      await time.advanceTo(instant - 1)
      expect(await ask(`${url}/new`)).toMatchObject({ status: 503, retryAfter: "1" })
      await time.advanceTo(instant)
      expect((await ask(`${url}/new`)).status).toBe(200)
    }
    return { ...time, ...slow, keyed, url, expectRoomAt }
  }

  it("says when the first key will go, which need not be the oldest", async () => {
    const { advanceTo, expectRoomAt, url } = await setUp()
    for (const [instant, path] of [[0, "a"], [10_000, "b"], [30_000, "a"]] as const) {
      await advanceTo(instant)
      await inTurn(url, [path])
    }
    await expectRoomAt(70_000)
  })

  it("counts blocks", async () => {
    const { expectRoomAt, url } = await setUp({ blockFor: "1 hour" })
    expect(await inTurn(url, [..."ababab"])).toEqual([200, 200, 200, 200, 429, 429])
    await expectRoomAt(3_600_000)
  })

  it("counts keys that controls have added beyond maxKeys", async () => {
    const { expectRoomAt, keyed } = await setUp()
    for (const seconds of [40, 10, 30, 20]) keyed.get(`held ${seconds}`).holdFor(seconds * 1000)
    await expectRoomAt(30_000)
  })

  it("says a second while every key is in use, and the time once one is idle", async () => {
    const { expectRoomAt, keyed, letGo, running, url } = await setUp()
    keyed.get("kept").pause()
    dial(`${url}/slow`)
    await eventually(running).toBe(1)
    expect(await ask(`${url}/new`)).toMatchObject({ status: 503, retryAfter: "1" })
    letGo()
    await keyed.get("/slow").idle()
    await expectRoomAt(60_000)
  })
})
