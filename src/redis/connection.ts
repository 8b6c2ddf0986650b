import { sha1 } from "@noble/hashes/legacy.js"
import { bytesToHex } from "@noble/hashes/utils.js"
import { type Answer, newProcessId, Notices, type Report, type StoreSettings } from "../internal/sharing/index.js"
import type { RedisAdapter } from "./adapter.js"
import { keysOf, noticeChannel, rootOf } from "./keys.js"
import { script } from "./lua/script.js"
import { decode, encode } from "./wire.js"

let sha: string | undefined

/** Milliseconds between tries while a limit's keys are on their way to another shard. */
const MOVING_PAUSE = 10

/**
 * What is known of the server. A cluster's script is given a limit's state key alone, and finds the other two itself. A
 * strict one does not allow that.
 */
export type Layout = "single" | "cluster" | "strict cluster"

/** The layout that an error shows, if it is about one. */
const layoutShownBy = (error: string, known: Layout): Layout =>
  known === "single"
    ? /cross.?slot|same (hash.?|key )?slot|TRYAGAIN/i.test(error) ? "cluster" : known
    : /undeclared|not declared/i.test(error)
    ? "strict cluster"
    : known

/** A client's dealings with Redis under one prefix: the script, and one subscription for all limiters. */
export class Connection {
  layout: Layout
  private readonly adapter: RedisAdapter
  private readonly root: string
  /** Made on first use, since workerd allows no randomness while a module loads. */
  private self: { readonly id: string; readonly channel: string; readonly notices: Notices } | undefined = undefined
  /** How often the script's source has been sent. */
  private uploads = 0

  constructor(adapter: RedisAdapter, prefix: string, layout: Layout = "single") {
    this.adapter = adapter
    this.layout = layout
    this.root = rootOf(prefix)
  }

  get notices(): Notices {
    return this.identity().notices
  }

  /** Has Redis decide the reports. It never rejects: a failure is the answer to each report that it befell. */
  async send(
    reports: ReadonlyArray<Report>,
    settings: StoreSettings,
    wall: number,
    since: number = performance.now()
  ): Promise<Array<Answer>> {
    const { layout } = this
    try {
      const { channel, id } = this.identity()
      const keys = keysOf(this.root, ...reports.map(({ address }) => address))
      const nonce = Math.floor(Math.random() * 2 ** 32)
      const args = encode([id, channel, settings.lease, settings.timeout, nonce], reports, wall)
      return decode(await this.evaluate(layout === "cluster" ? keys.slice(0, 1) : keys, args), reports)
    } catch (error) {
      const shown = layoutShownBy(String(error), layout)
      const isMoving = /TRYAGAIN|MOVING/.test(String(error)) && performance.now() < since + settings.timeout
      if (shown === layout && !isMoving) {
        return reports.map(() => ({ failure: error ?? new Error("The client failed without a reason") }))
      }
      if (shown === layout) await new Promise((resolve) => setTimeout(resolve, MOVING_PAUSE))
      else if (this.layout === layout) this.layout = shown
      return (await Promise.all(reports.map((report) => this.send([report], settings, wall, since)))).flat()
    }
  }

  private identity(): NonNullable<Connection["self"]> {
    if (this.self !== undefined) return this.self
    const id = newProcessId()
    const channel = noticeChannel(this.root, id)
    const { adapter } = this
    const notices = new Notices(adapter.subscribe && ((...callbacks) => adapter.subscribe!(channel, ...callbacks)))
    return this.self = { id, channel, notices }
  }

  /**
   * Of those that find the script missing, one sends its source, and the others follow it on the same connection. Each
   * time that proves too few, as on a cluster, twice as many send it.
   */
  private async evaluate(keys: Array<string>, args: Array<string>): Promise<unknown> {
    for (let enough = 1;; enough *= 2) {
      const before = this.uploads
      try {
        return await this.adapter.evaluate("EVALSHA", sha ??= bytesToHex(sha1(script)), keys, args)
      } catch (error) {
        if (!/NOSCRIPT/i.test(String(error))) throw error
      }
      if (this.uploads - before >= enough) continue
      this.uploads++
      return this.adapter.evaluate("EVAL", script, keys, args)
    }
  }
}
