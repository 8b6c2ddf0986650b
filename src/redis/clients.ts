/** Adapters for ioredis and node-redis. Neither is imported: they are told apart by their methods. */
import * as Predicate from "effect/Predicate"
import { invalidOptions } from "../internal/options/errors.js"
import type { Transport } from "./connection.js"

/** A client or a cluster, of ioredis or of node-redis. */
export interface RedisClient {
  readonly duplicate: (...args: never) => unknown
  readonly on: (...args: never) => unknown
}

interface Emitter {
  on(event: string, listener: (...args: Array<string>) => void): unknown
  off(event: string, listener: () => void): unknown
}

interface IoRedis extends Emitter {
  readonly isCluster: boolean
  eval(script: string, keys: 1, key: string, argument: string): Promise<unknown>
  evalsha(sha: string, keys: 1, key: string, argument: string): Promise<unknown>
  duplicate(...args: Array<unknown>): IoRedis
  connect(): Promise<void>
  subscribe(channel: string): Promise<unknown>
  disconnect(): void
}

interface NodeRedis extends Emitter {
  readonly options?: { readonly socket?: object }
  eval(script: string, options: object): Promise<unknown>
  evalSha(sha: string, options: object): Promise<unknown>
  duplicate(overrides?: object): NodeRedis
  connect(): Promise<unknown>
  subscribe(channel: string, listener: (message: string) => void): Promise<unknown>
  destroy?(): unknown
  disconnect(): unknown
}

/**
 * Opens a second connection, which a subscription needs. It ends with the user's client and at its own first failure,
 * so it never keeps the process alive by reconnecting; the next waiter opens another.
 */
const tied = async (
  client: Emitter,
  subscriber: Emitter,
  open: () => Promise<unknown>,
  close: () => unknown,
  onLost: () => void
): Promise<void> => {
  // A node-redis cluster says "disconnect" where the others say "end".
  const endings = ["end", "disconnect"]
  let state: "opening" | "open" | "ended" = "opening"
  const end = (): void => {
    const previous = state
    if (previous === "ended") return
    state = "ended"
    for (const event of endings) client.off(event, end)
    Promise.resolve().then(close).catch(() => {})
    if (previous === "open") onLost()
  }
  for (const event of endings) client.on(event, end)
  for (const event of [...endings, "error", "node-error"]) subscriber.on(event, end)
  try {
    await open()
    if (state !== "opening") throw new Error("The connection ended while subscribing")
    state = "open"
  } catch (error) {
    // `end` may have run before there was anything to close.
    state = "opening"
    end()
    throw error
  }
}

const ioredis = (client: IoRedis): Transport => ({
  evaluate: async (command, script, key, argument) =>
    client[command === "EVAL" ? "eval" : "evalsha"](script, 1, key, argument),
  async subscribe(channel, onMessage, onLost) {
    const subscriber = client.isCluster
      ? client.duplicate([], { lazyConnect: true, clusterRetryStrategy: null })
      : client.duplicate({ lazyConnect: true, retryStrategy: null })
    subscriber.on("message", (_channel, message) => onMessage(message))
    const open = (): Promise<unknown> => subscriber.connect().then(() => subscriber.subscribe(channel))
    await tied(client, subscriber, open, () => subscriber.disconnect(), onLost)
  }
})

const nodeRedis = (client: NodeRedis): Transport => ({
  evaluate: async (command, script, key, argument) =>
    client[command === "EVAL" ? "eval" : "evalSha"](script, { keys: [key], arguments: [argument] }),
  async subscribe(channel, onMessage, onLost) {
    const subscriber = client.duplicate(
      client.options && { socket: { ...client.options.socket, reconnectStrategy: false } }
    )
    const open = (): Promise<unknown> => subscriber.connect().then(() => subscriber.subscribe(channel, onMessage))
    const close = (): unknown => subscriber.destroy ? subscriber.destroy() : subscriber.disconnect()
    await tied(client, subscriber, open, close, onLost)
  }
})

/** Throws `InvalidOptions` for anything but a known client. */
export const transportOf = (client: RedisClient): Transport => {
  if (Predicate.hasProperty(client, "duplicate")) {
    if (Predicate.hasProperty(client, "evalsha")) return ioredis(client as unknown as IoRedis)
    if (Predicate.hasProperty(client, "evalSha")) return nodeRedis(client as unknown as NodeRedis)
  }
  // The value is left out of the message where it could hold a password.
  const shown = typeof client === "string" ? "a string" : Predicate.isObject(client) ? client.constructor?.name : client
  throw invalidOptions("client", shown, "an ioredis or node-redis client")
}
