import { execFile } from "node:child_process"
import { setTimeout } from "node:timers/promises"
import { promisify } from "node:util"
import { afterAll, beforeAll, describe, expect, it, vi } from "vitest"
import { all, createKeyed, createLimiter, type Limiter } from "../../src/promise/index.js"
import { redisStore, type StoreStatus } from "../../src/redis/index.js"
import { keysOf } from "../../src/redis/keys.js"
import { type Shard, startCluster } from "./support/cluster.js"
import { open, warnings } from "./support/real.js"
import { describeRedis, uniqueName } from "./support/server.js"

const users = Array.from({ length: 90 }, (_, index) => `user-${index}`)

/** How many slots the reshard moves. */
const MOVED = 250

const seeded = (seed: number) => (most: number) => (seed = seed * 48271 % 2147483647) % most

const remaining = async (limiter: Limiter) => (await limiter.stats({ fresh: true })).rates[0].remaining

/** Each begins a trouble, and gives the function that ends it. A shard that has died stays dead, so that comes last. */
const troubles: Record<string, (shard: Shard) => Promise<(() => Promise<unknown>) | undefined>> = {
  async "is full"({ admin }) {
    await admin.config("SET", "maxmemory", "1")
    return () => admin.config("SET", "maxmemory", "0")
  },
  async "is busy"({ admin }) {
    const spinning = admin.duplicate()
    await admin.config("SET", "lua-time-limit", "10")
    const killed = spinning.eval("while true do end", 0).catch(() => spinning.disconnect())
    await vi.waitFor(() => expect(admin.get("any")).rejects.toThrow("BUSY"))
    return () => admin.script("KILL").then(() => killed).then(() => admin.config("SET", "lua-time-limit", "5000"))
  },
  async "hangs"({ server }) {
    server.signal("SIGSTOP")
    return async () => server.signal("SIGCONT")
  },
  async "dies"({ server }) {
    server.signal("SIGKILL")
    return undefined
  }
}

describeRedis.each(["ioredis cluster", "node-redis cluster"] as const)("a cluster in trouble, under %s", (kind) => {
  let cluster: Awaited<ReturnType<typeof startCluster>>
  beforeAll(async () => void (cluster = await startCluster()), 60_000)
  afterAll(() => cluster.stop())

  /** Names whose keys are in the first slots, which a reshard moves first. */
  const inFirstSlots = async (count: number, address: (name: string) => string) => {
    const names = Array.from({ length: 200 * count }, () => uniqueName())
    const slotOf = (name: string) =>
      cluster.shards[0].admin.cluster("KEYSLOT", keysOf("effect-limits", address(name))[0])
    const slots = await Promise.all(names.map(slotOf))
    return names.filter((_, index) => slots[index] < MOVED).slice(0, count)
  }

  /** A limit on the first shard, and the steps by which its slot moves to the second. */
  const toMove = async () => {
    const [from, to] = cluster.shards
    let [name, slot] = ["", 0]
    while (slot <= MOVED || slot >= 5460) {
      slot = await from.admin.cluster("KEYSLOT", keysOf("effect-limits", name = uniqueName())[0])
    }
    const [state, index] = keysOf("effect-limits", name)
    const store = redisStore(await open(kind, from.server.port), { timeout: "5s" })
    const migrate = (key: string) => from.admin.call("MIGRATE", "127.0.0.1", to.server.port, key, 0, 5000)
    return {
      join: (concurrency: number) => createLimiter({ name, rate: "100/hour", concurrency, store }),
      async begin() {
        await to.admin.call("CLUSTER", "SETSLOT", slot, "IMPORTING", from.id)
        await from.admin.call("CLUSTER", "SETSLOT", slot, "MIGRATING", to.id)
      },
      moveState: () => migrate(state),
      async end() {
        await migrate(index)
        for (const { admin } of [to, from]) await admin.call("CLUSTER", "SETSLOT", slot, "NODE", to.id)
      }
    }
  }

  it("decides a limit at each step of its slot's move, however long that takes", async () => {
    const { begin, end, join, moveState } = await toMove()
    const limiter = join(2)
    const left: Array<number> = []
    for (const step of [begin, moveState, end, () => {}]) {
      await limiter.run(() => {})
      left.push(await remaining(limiter))
      await step()
    }
    expect(left).toEqual([99, 98, 97, 96])
  })

  it("keeps a cap whose state has moved before its index", async () => {
    const { begin, end, join, moveState } = await toMove()
    const [holder, waiter, third] = [join(1), join(1), join(1)]
    const permit = await holder.acquire()
    const waiting = waiter.run(() => "ran")
    await vi.waitFor(async () => expect((await holder.stats({ fresh: true })).shared?.waiting).toBe(1), 10_000)
    await begin().then(moveState)
    const attempt = third.run(() => "ran", { maxWait: 0 }).catch((error) => error.reason._tag)
    await setTimeout(200).then(end)
    expect(await attempt).toBe("WaitExceeded")
    permit.release()
    expect(await waiting).toBe("ran")
  })

  it("fails no call and loses no count while slots move under load", async () => {
    const [from, , to] = cluster.shards
    const below = seeded(7919)
    const [name] = await inFirstSlots(3, (each) => each)
    const moved = await inFirstSlots(30, (each) => `users/${each}`)
    const jobs = await inFirstSlots(4, (each) => `jobs/${each}`)
    const join = async () => {
      const store = redisStore(await open(kind, from.server.port), { lease: "60s", timeout: "10s" })
      return {
        perUser: createKeyed({ name: "users", rate: "100000/hour", maxWait: 0, store }),
        everyone: createLimiter({ name, rate: "1000000/hour", maxWait: 0, store }),
        perJob: createKeyed({ name: "jobs", concurrency: 1, store })
      }
    }
    const servers = [await join(), await join()]
    const spent = new Map(moved.map((user) => [user, 0]))
    const running = new Set<string>()
    let [moving, joint] = [true, 0]
    const runJob = async (job: string) => {
      expect(running.has(job)).toBe(false)
      running.add(job)
      await setTimeout(2)
      running.delete(job)
    }
    const load = Promise.all(Array.from({ length: 12 }, async () => {
      while (moving) {
        const [{ everyone, perJob, perUser }, dice] = [servers[below(2)], below(4)]
        const [user, job] = [moved[below(2) ? below(5) : below(moved.length)], jobs[below(jobs.length)]]
        if (dice === 0) await perJob.get(job).run(() => runJob(job))
        else await (dice === 1 ? all([perUser.get(user), everyone]) : perUser.get(user)).run(() => setTimeout(1))
        if (dice > 0) spent.set(user, spent.get(user)! + 1)
        if (dice === 1) joint++
      }
    }))
    // By then the busiest users' logs have outgrown their states, and so have an index to move too.
    await vi.waitFor(() => expect(spent.get(moved[0])).toBeGreaterThan(150), 30_000)
    const reshard = `--cluster reshard 127.0.0.1:${from.server.port} --cluster-from ${from.id} --cluster-to ${to.id} `
      + `--cluster-slots ${MOVED} --cluster-pipeline 1 --cluster-yes`
    await Promise.race([load, promisify(execFile)("redis-cli", reshard.split(" "))]).finally(() => moving = false)
    await load
    await Promise.all(servers.flatMap((server) => Object.values(server).map((limiter) => limiter.close())))

    const { everyone, perUser } = await join()
    const counted = await Promise.all(moved.map(async (user) => 100_000 - await remaining(perUser.get(user))))
    expect([counted, await remaining(everyone)]).toEqual([[...spent.values()], 1_000_000 - joint])
    expect(await from.admin.keys("*users/*")).toEqual([])
  }, 120_000)

  describe.each(Object.entries(troubles))("a shard that %s", (_, begin) => {
    it("lifts no limit on the others, and is told of", async () => {
      warnings()
      const [healthy, , troubled] = cluster.shards
      const name = uniqueName()
      const below = seeded(104_729)
      const statuses: Array<StoreStatus> = []
      const store = redisStore(await open(kind, healthy.server.port), {
        timeout: "1s",
        onOutage: { rate: "1000/s" },
        onStatus: (status) => statuses.push(status)
      })
      const logins = createKeyed({ name, rate: "3/hour", maxWait: 0, store })
      const admitted = new Map(users.map((user) => [user, 0]))
      const attempt = (user: string) =>
        logins.get(user).run(() => void admitted.set(user, admitted.get(user)! + 1)).then(
          () => "ran",
          (error) => error.reason._tag
        )
      await Promise.all(users.map(attempt))
      await store.flush()
      const stored = await troubled.admin.keys(`*${name}/*`)
      const isTroubled = (user: string) => stored.some((key) => key.endsWith(`/${user}`))

      const end = await begin(troubled)
      const attempts: Array<Promise<string>> = []
      // In spells, of which some go to the troubled shard alone.
      for (let spell = 0; spell < 12; spell++) {
        const some = below(2) ? users.filter(isTroubled) : users
        for (let i = 0; i < 25; i++) attempts.push(attempt(some[below(some.length)]))
        await setTimeout(below(500))
      }
      for (let i = 0; i < 3; i++) attempts.push(...users.map(attempt))
      expect(new Set(await Promise.all(attempts))).toEqual(new Set(["ran", "WaitExceeded"]))
      expect(new Set(users.filter((user) => !isTroubled(user)).map((user) => admitted.get(user)))).toEqual(new Set([3]))
      expect(Math.min(...users.filter(isTroubled).map((user) => admitted.get(user)!))).toBeGreaterThan(3)
      expect(statuses).toEqual([{ reachable: false, cause: expect.any(Error) }])
      if (end === undefined) return

      await end()
      await vi.waitFor(async () => {
        expect(new Set(await Promise.all(users.map(attempt)))).toEqual(new Set(["WaitExceeded"]))
        expect(statuses.at(-1)).toEqual({ reachable: true })
      }, { timeout: 20_000, interval: 200 })
    }, 60_000)
  })
})
