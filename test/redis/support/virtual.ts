/** Real stores, with the TestClock's time in place of the server's. */
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import type { Redis } from "ioredis"
import { setImmediate } from "node:timers/promises"
import { type Answer, type Backend, storeOn } from "../../../src/internal/sharing/index.js"
import { backendOn, type Database, type Message } from "../../../src/internal/sharing/transactions.js"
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

/** Where a fleet keeps its limits. */
export type Place = Redis | Database

/** Processes that share one server and one TestClock. */
export const virtualFleet = Effect.fnUntraced(function*(place: Place) {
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

  type Wire = { fault: Fault | undefined; deaf: boolean }
  const mailboxes = new Map<string, (text: string) => void>()

  /** Its notices are handed over here, since a database's own cannot be waited for. */
  const onDatabase = (database: Database, wire: Wire, options: RedisStoreOptions, pubSub: boolean) => {
    const transact: Database["transact"] = async (transaction) => {
      let messages: ReadonlyArray<Message> = []
      await database.transact({
        ...transaction,
        decide(keys, values) {
          const outcome = transaction.decide(keys, values, clock.currentTimeMillisUnsafe() + traffic.skew)
          messages = [...messages.filter(({ key }) => !keys.includes(key)), ...outcome.messages]
          return outcome
        }
      })
      for (const { process, text } of messages) mailboxes.get(process)?.(text)
    }
    const subscribe: Database["subscribe"] = async (process, onMessage) => {
      mailboxes.set(process, (text) => wire.deaf || (activity++, onMessage(text)))
      return () => mailboxes.delete(process)
    }
    const backend = backendOn(
      { ...database, transact, subscribe: pubSub ? subscribe : undefined },
      readStoreOptions(options)
    )
    const send: Backend["send"] = (parcel, done) => {
      traffic.scripts++
      traffic.reports += parcel.reports.length
      // A copy that comes late is decided all the same.
      const send = () => track(new Promise((resolve) => backend.send({ ...parcel, isAwaited: () => true }, resolve)))
      const sent = wire.fault ? wire.fault(send, parcel.reports.map(({ address }) => address), []) : send()
      sent.then((answers) => done(answers as Array<Answer>), (failure) => done(parcel.reports.map(() => ({ failure }))))
    }
    return storeOn({ ...backend, send })
  }

  const onRedis = (client: Redis, wire: Wire, options: RedisStoreOptions, pubSub: boolean) => {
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
    return makeStore(new Connection(adapter, "test"), readStoreOptions(options))
  }

  const process = (options: RedisStoreOptions = {}, pubSub = true) => {
    const wire: Wire = { fault: undefined, deaf: false }
    const store = "transact" in place ? onDatabase(place, wire, options, pubSub) : onRedis(place, wire, options, pubSub)
    return Object.assign(wire, { store })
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
