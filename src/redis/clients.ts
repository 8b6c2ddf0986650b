/** Adapters for ioredis, node-redis and Bun's client. None is imported: they are told apart by their methods. */
import * as Predicate from "effect/Predicate"
import { invalidOptions } from "../internal/options/errors.js"
import type { RedisAdapter } from "./adapter.js"

/** A client of ioredis or node-redis: plain, a cluster, or under Sentinel. */
export interface RedisClient {
  readonly duplicate: (...args: never) => unknown
  readonly on: (...args: never) => unknown
}

/** A pool of node-redis, or its Sentinel client, which may have no `duplicate`. */
export interface RedisPool {
  readonly evalSha: (...args: never) => unknown
  readonly on: (...args: never) => unknown
}

/** Bun's own client. */
export interface BunRedis {
  readonly send: (command: string, args: Array<string>) => Promise<unknown>
  readonly duplicate: () => unknown
}

interface BunSubscriber {
  onconnect: (() => void) | null
  onclose: (() => void) | null
  subscribe(channel: string, listener: (message: string) => void): Promise<unknown>
  unsubscribe(): Promise<unknown>
  close(): void
}

interface Emitter {
  on(event: string, listener: (...args: Array<string>) => void): unknown
  off(event: string, listener: () => void): unknown
}

interface IoRedis extends Emitter {
  readonly isCluster: boolean
  eval(script: string, keys: number, rest: Array<string>): Promise<unknown>
  evalsha(sha: string, keys: number, rest: Array<string>): Promise<unknown>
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
  unsubscribe(channel: string, listener: (message: string) => void): Promise<unknown>
  /** Of a cluster. */
  sendCommand(firstKey: string, readOnly: boolean, args: Array<string>): Promise<unknown>
  /** Of a pool. */
  execute?<A>(use: (client: NodeRedis) => A): Promise<A>
  destroy?(): unknown
  disconnect(): unknown
}

/**
 * Opens a second connection, which a subscription needs. It ends with the user's client and at its own first failure,
 * so it never keeps the process alive by reconnecting; the next waiter opens another. Gives the function that closes it.
 */
const tied = async (
  client: Emitter,
  subscriber: Emitter,
  open: () => Promise<unknown>,
  close: () => unknown,
  onLost: () => void
): Promise<() => void> => {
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
    return end
  } catch (error) {
    // `end` may have run before there was anything to close.
    state = "opening"
    end()
    throw error
  }
}

const ioredis = (client: IoRedis): RedisAdapter => ({
  evaluate: (command, script, keys, args) =>
    client[command === "EVAL" ? "eval" : "evalsha"](script, keys.length, keys.concat(args)),
  subscribe(channel, onMessage, onLost) {
    const subscriber = client.isCluster
      ? client.duplicate([], { lazyConnect: true, clusterRetryStrategy: null })
      : client.duplicate({ lazyConnect: true, retryStrategy: null, sentinelRetryStrategy: null })
    subscriber.on("message", (_channel, message) => onMessage(message))
    const open = (): Promise<unknown> => subscriber.connect().then(() => subscriber.subscribe(channel))
    return tied(client, subscriber, open, () => subscriber.disconnect(), onLost)
  }
})

const secondConnection = (client: NodeRedis): NodeRedis =>
  client.duplicate(client.options && { socket: { ...client.options.socket, reconnectStrategy: false } })

const nodeRedis = (client: NodeRedis): RedisAdapter => ({
  evaluate: (command, script, keys, args) =>
    // The cluster of version 4, which has no `destroy`, would send `evalSha` to a random node.
    isCluster(client) && !client.destroy
      ? client.sendCommand(keys[0], false, [command, script, `${keys.length}`, ...keys, ...args])
      : client[command === "EVAL" ? "eval" : "evalSha"](script, { keys, arguments: args }),
  async subscribe(channel, onMessage, onLost) {
    // A Sentinel client keeps a connection of its own for subscriptions, and moves it to each new primary.
    if (Predicate.hasProperty(client, "getSentinelNode")) {
      await client.subscribe(channel, onMessage)
      return () => client.unsubscribe(channel, onMessage)
    }
    const subscriber = await client.execute?.(secondConnection) ?? secondConnection(client)
    const open = (): Promise<unknown> => subscriber.connect().then(() => subscriber.subscribe(channel, onMessage))
    const close = (): unknown => subscriber.destroy ? subscriber.destroy() : subscriber.disconnect()
    return tied(client, subscriber, open, close, onLost)
  }
})

const bun = (client: BunRedis): RedisAdapter => ({
  evaluate: (command, script, keys, args) => client.send(command, [script, `${keys.length}`, ...keys, ...args]),
  async subscribe(channel, onMessage, onLost) {
    const subscriber = await client.duplicate() as BunSubscriber
    const end = (): void => {
      subscriber.onconnect = subscriber.onclose = () => {}
      // Its listener would keep the process alive, also once it is closed.
      Promise.resolve().then(() => subscriber.unsubscribe()).catch(() => {}).then(() => subscriber.close())
    }
    await subscriber.subscribe(channel, (message) => onMessage(message)).catch((error) => {
      end()
      throw error
    })
    // It reconnects by itself, and may have missed a notice by then.
    subscriber.onconnect = subscriber.onclose = () => (end(), onLost())
    return end
  }
})

/** Whether a client is known to be a cluster's. Of others, the first `CROSSSLOT` error tells. */
export const isCluster = (client: object): boolean => (client as IoRedis).isCluster === true || "masters" in client

/** Throws `InvalidOptions` for anything but a known client or an adapter. */
export const adapterOf = (client: RedisClient | RedisPool | BunRedis | RedisAdapter): RedisAdapter => {
  const has = (method: string): boolean => Predicate.hasProperty(client, method) && Predicate.isFunction(client[method])
  if (has("evaluate")) {
    const { subscribe } = client as RedisAdapter
    if (subscribe === undefined || has("subscribe")) return client as RedisAdapter
    throw invalidOptions("client.subscribe", subscribe, "a function, or nothing")
  }
  if (has("send") && has("duplicate") && !has("on")) return bun(client as BunRedis)
  if (has("evalsha") && has("duplicate")) return ioredis(client as unknown as IoRedis)
  if (has("evalSha") && has("on")) return nodeRedis(client as unknown as NodeRedis)
  // The value is left out of the message where it could hold a password.
  const shown = typeof client === "string" ? "a string" : Predicate.isObject(client) ? "another object" : client
  throw invalidOptions(
    "client",
    shown,
    "a client of ioredis, node-redis or Bun, or an adapter { evaluate, subscribe? }"
  )
}
