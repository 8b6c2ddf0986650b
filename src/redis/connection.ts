import { createHash, randomBytes } from "node:crypto"
import { noticeChannel } from "./keys.js"
import { script } from "./lua/script.js"
import type { Reply, Report } from "./protocol.js"

/** What is needed of a Redis client. */
export interface Transport {
  /** Runs `EVAL` or `EVALSHA` with one key and one argument. */
  evaluate(command: "EVAL" | "EVALSHA", script: string, key: string, argument: string): Promise<unknown>
  /** Resolves once subscribed. `onLost` is called if the subscription ends after that. */
  subscribe(channel: string, onMessage: (message: string) => void, onLost: () => void): Promise<void>
}

const sha = /* @__PURE__ */ createHash("sha1").update(script).digest("hex")

/** Milliseconds between attempts to subscribe. */
const RESUBSCRIBE_AFTER = 1000

/** A client's dealings with Redis under one prefix: the script, and one subscription for all limiters. */
export class Connection {
  readonly channel: string
  private readonly transport: Transport
  private readonly id = randomBytes(9).toString("base64url")
  private links = 0
  private readonly listeners = new Map<string, () => void>()
  private subscribed = false
  private failedAt = -Infinity

  constructor(transport: Transport, prefix: string) {
    this.transport = transport
    this.channel = noticeChannel(prefix, this.id)
  }

  /** A name for one limiter of this process, unique in the fleet. */
  nextId(): string {
    return `${this.id}.${(this.links++).toString(36)}`
  }

  /** Gives null if Redis has seen this report before. */
  async send(key: string, report: Report): Promise<Reply | null> {
    const argument = JSON.stringify(report)
    const reply = await this.transport.evaluate("EVALSHA", sha, key, argument).catch((error: unknown) => {
      if (!String(error).includes("NOSCRIPT")) throw error
      return this.transport.evaluate("EVAL", script, key, argument)
    })
    return JSON.parse(String(reply))
  }

  /** Calls `askAgain` on a notice for `id`, and whenever one may have been missed. */
  listen(id: string, askAgain: () => void, now: number): void {
    this.listeners.set(id, askAgain)
    if (this.subscribed || now < this.failedAt + RESUBSCRIBE_AFTER) return
    this.subscribed = true
    const everyoneAskAgain = (): void => [...this.listeners.values()].forEach((listener) => listener())
    const onLost = (): void => {
      this.subscribed = false
      everyoneAskAgain()
    }
    this.transport.subscribe(this.channel, (message) => this.listeners.get(message)?.(), onLost).then(
      everyoneAskAgain,
      () => {
        // Waiters still ask again at the times Redis names, so notices only make them prompt.
        this.subscribed = false
        this.failedAt = now
      }
    )
  }

  unlisten(id: string): void {
    this.listeners.delete(id)
  }
}
