import { createHash, randomBytes } from "node:crypto"
import type { Answer, Report } from "../internal/sharing/index.js"
import type { RedisAdapter } from "./adapter.js"
import { keysOf, noticeChannel, rootOf } from "./keys.js"
import { script } from "./lua/script.js"
import { Notices } from "./notices.js"
import type { StoreSettings } from "./options.js"
import { decode, encode } from "./wire.js"

const sha = /* @__PURE__ */ createHash("sha1").update(script).digest("hex")

/** A client's dealings with Redis under one prefix: the script, and one subscription for all limiters. */
export class Connection {
  readonly notices: Notices
  /** One script can take the keys of one limit only, as on a cluster. */
  sharded: boolean
  private readonly adapter: RedisAdapter
  private readonly root: string
  private readonly id = randomBytes(6).toString("base64url")
  private readonly channel: string

  constructor(adapter: RedisAdapter, prefix: string, sharded = false) {
    this.adapter = adapter
    this.sharded = sharded
    this.root = rootOf(prefix)
    this.channel = noticeChannel(this.root, this.id)
    this.notices = new Notices(adapter, this.channel)
  }

  /** Has Redis decide the reports. It never rejects: a failure is the answer to each report that it befell. */
  async send(reports: ReadonlyArray<Report>, settings: StoreSettings, wall: number): Promise<Array<Answer>> {
    try {
      const keys = keysOf(this.root, ...reports.map(({ address }) => address))
      const nonce = Math.floor(Math.random() * 2 ** 32)
      const args = encode([this.id, this.channel, settings.lease, settings.timeout, nonce], reports, wall)
      return decode(await this.evaluate(keys, args), reports)
    } catch (error) {
      if (reports.length === 1 || !/cross.?slot|same (hash.?|key )?slot/i.test(String(error))) {
        return reports.map(() => ({ failure: error ?? new Error("The client failed without a reason") }))
      }
      this.sharded = true
      return (await Promise.all(reports.map((report) => this.send([report], settings, wall)))).flat()
    }
  }

  private async evaluate(keys: Array<string>, args: Array<string>): Promise<unknown> {
    try {
      return await this.adapter.evaluate("EVALSHA", sha, keys, args)
    } catch (error) {
      if (!/NOSCRIPT/i.test(String(error))) throw error
      return this.adapter.evaluate("EVAL", script, keys, args)
    }
  }
}
