import type { Redis } from "ioredis"
import type { RateSpec } from "../../../src/internal/options/rate.js"
import type { Ask, RateNews, Reply } from "../../../src/internal/sharing/index.js"
import { keysOf } from "../../../src/redis/keys.js"
import { decode, encode } from "../../../src/redis/wire.js"
import { uniqueName } from "./server.js"
import { evalAt } from "./virtual.js"

/** Sends the script reports about one rate, with no engine in between. */
export const direct = (client: Redis, spec: RateSpec, now: () => number, address = uniqueName()) => {
  const plan = { cap: 0, rates: [{ id: "r", spec }] }
  let seq = 0
  return async (rate: Partial<RateNews> | undefined, asks: Array<Ask> = [], lead?: number): Promise<Reply> => {
    const news = rate && {
      permits: 0,
      hold: 0,
      reset: false,
      rates: [{ held: 0, spent: 0, seed: 0, settlements: [], ...rate }]
    }
    const report = { address, plan, holder: "", seq: ++seq, first: seq, lead, waiting: 0, stay: false, asks, news }
    const time = now()
    const args = encode(["p", "c", 10_000, 100, seq * 10], [report], time)
    const [answer] = decode(await evalAt(client, keysOf("test", address), args, time), [report])
    if ("failure" in answer) throw answer.failure
    return answer
  }
}
