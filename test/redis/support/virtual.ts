/** The real script on a real server, with the TestClock's time in place of the server's. */
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import type { Redis } from "ioredis"
import { setImmediate } from "node:timers/promises"
import type { RedisAdapter } from "../../../src/redis/adapter.js"
import { Connection } from "../../../src/redis/connection.js"
import { script } from "../../../src/redis/lua/script.js"
import { readStoreOptions, type RedisStoreOptions } from "../../../src/redis/options.js"
import { makeStore } from "../../../src/redis/store.js"

export const replace = (text: string, from: string, to: string) => {
  if (!text.includes(from)) throw new Error(`The script no longer has ${from}`)
  return text.replace(from, to)
}

/** The script with the time as its last argument. Keys do not expire by themselves. */
export const virtualScript = replace(
  replace(script, `call("TIME")`, "{ 0, ARGV[#ARGV] * 1000 }"),
  "math.min(math.ceil(at - now) + 1, 1e15)",
  "1e12"
)

const loaded = new WeakMap<Redis, Promise<string>>()
const load = (client: Redis) => loaded.set(client, client.script("LOAD", virtualScript) as Promise<string>).get(client)!

/** Runs the script as if the server's clock read `time`. */
export const evalAt = async (client: Redis, keys: Array<string>, args: Array<string>, time: number) =>
  client.evalsha(await (loaded.get(client) ?? load(client)), keys.length, ...keys, ...args, time)

/** Stands between a process and Redis: it may delay, drop or repeat `send`. */
export type Fault = (send: () => Promise<unknown>, keys: Array<string>, args: Array<string>) => Promise<unknown>

/** Processes that share one server and one TestClock. */
export const virtualFleet = Effect.fnUntraced(function*(client: Redis) {
  const clock = yield* TestClock.testClockWith(Effect.succeed)
  const subscribers: Array<Redis> = []
  yield* Effect.addFinalizer(() => Effect.sync(() => subscribers.forEach((each) => each.disconnect())))
  const pending = new Set<Promise<unknown>>()
  const traffic = { scripts: 0, reports: 0, skew: 0 }
  let activity = 0
  const track = <A>(work: Promise<A>) => {
    activity++
    pending.add(work)
    return work.finally(() => pending.delete(work))
  }

  const process = (options: RedisStoreOptions = {}, pubSub = true) => {
    const wire = { fault: undefined as Fault | undefined, deaf: false }
    const adapter: RedisAdapter = {
      evaluate(_command, _script, keys, args) {
        traffic.scripts++
        traffic.reports += Math.ceil(keys.length / 3)
        const send = () => track(evalAt(client, keys, args, clock.currentTimeMillisUnsafe() + traffic.skew))
        return wire.fault ? wire.fault(send, keys, args) : send()
      },
      async subscribe(channel, onMessage) {
        const subscriber = client.duplicate()
        subscribers.push(subscriber)
        subscriber.on("message", (_, message) => wire.deaf || (activity++, onMessage(message)))
        await track(subscriber.subscribe(channel))
        return () => subscriber.removeAllListeners("message")
      }
    }
    if (!pubSub) delete adapter.subscribe
    return Object.assign(wire, { store: makeStore(new Connection(adapter, "test"), readStoreOptions(options)) })
  }

  /** Until nothing is on the wire. A ping comes back after any notice published before it. */
  const quiet = Effect.promise(async () => {
    for (let seen = -1; seen !== activity || pending.size > 0;) {
      seen = activity
      await Promise.allSettled(pending)
      await Promise.all(subscribers.map((subscriber) => subscriber.ping()))
      for (let turn = 0; turn < 6; turn++) await setImmediate()
    }
  })

  const advance = Effect.fnUntraced(function*(millis: number) {
    const end = clock.currentTimeMillisUnsafe() + millis
    yield* quiet
    while (clock.currentTimeMillisUnsafe() < end) {
      yield* clock.setTime(Math.min(end, clock.stateUnsafe().sleeps[0]?.[0] ?? end))
      yield* quiet
    }
  })

  return { advance, clock, process, traffic }
})
