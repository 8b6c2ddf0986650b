/** Servers that state no limit, and clients that meet them, as events in virtual time. */
import { Learner } from "../../src/http/learning/learner.js"

/** Whether the server accepts a request that arrives now. */
export type Server = (now: number) => boolean

/** nginx's `limit_req` with `nodelay`. */
export const leakyBucket = (perSecond: number | ((now: number) => number), burst = 0): Server => {
  let [level, last] = [0, -Infinity]
  return (now) => {
    const rate = typeof perSecond === "number" ? perSecond : perSecond(now)
    const next = Math.max(0, level - (now - last) * rate / 1000 + 1)
    if (next > burst + 1e-9) return false
    ;[level, last] = [next, now]
    return true
  }
}

export const fixedWindow = (limit: number, window: number): Server => {
  let [index, used] = [0, 0]
  return (now) => {
    if (Math.floor(now / window) > index) [index, used] = [Math.floor(now / window), 0]
    return ++used <= limit
  }
}

export const connectionCap = (cap: number, busyFor: number): Server => {
  let ends: Array<number> = []
  return (now) => {
    ends = ends.filter((end) => end > now)
    return ends.length < cap && ends.push(now + busyFor) > 0
  }
}

/** The same numbers from 0 to 1 on each run. */
export const randomFrom = (seed: number) => () => (seed = seed * 48_271 % 2_147_483_647) / 2_147_483_647

export interface Scenario {
  readonly server: Server
  /** Per client. Each is sent until it is accepted. */
  readonly requests: number
  readonly clients?: number
  readonly concurrency?: number
  /** 429, as against 503. */
  readonly certain?: boolean
  /** The round trip, what an accepted request takes on top, and the most that the way there varies. */
  readonly latency?: number
  readonly work?: number
  readonly jitter?: number
  /** The most that opening a connection adds to the way there, for the requests sent in the first 10 ms. */
  readonly connecting?: number
  /** The learner is not told when a request was sent, as under `applyFeedback`. */
  readonly untimed?: boolean
}

export const simulate = (scenario: Scenario) => {
  const { certain = true, clients = 1, concurrency = 8, jitter = 0, latency = 2, requests, server, work = 0 } = scenario
  const random = randomFrom(12_345)
  const events: Array<{ at: number; run(): void }> = []
  const schedule = (at: number, run: () => void) =>
    events.splice(events.findLastIndex((event) => event.at <= at) + 1, 0, { at, run })
  const refusals: Array<number> = []
  let now = 0

  const client = () => {
    const learner = new Learner()
    const accepted: Array<number> = []
    let [running, waiting, alarm] = [0, requests, Infinity]
    const reply = (ok: boolean, at: number) => {
      const sentAt = scenario.untimed ? undefined : at
      if (ok) {
        accepted.push(now)
        learner.noteAccepted(now, sentAt)
      } else {
        learner.noteRefused(now, { certain, sentAt, running, waiting, succeeded: accepted.length, maxHold: 120_000 })
        refusals.push(now)
        waiting++
      }
      running--
      send()
    }
    const send = () => {
      while (waiting > 0 && running < concurrency) {
        const [at, due] = [now, learner.dueAt(now)]
        if (due > now) return void (due !== alarm && schedule(alarm = due, send))
        learner.noteStart(now)
        running++
        waiting--
        schedule(now + latency / 2 + (jitter + (now < 10 ? scenario.connecting ?? 0 : 0)) * random(), () => {
          const ok = server(now)
          schedule(now + latency / 2 + (ok ? work : 0), () => reply(ok, at))
        })
      }
    }
    send()
    return accepted
  }

  const accepted = Array.from({ length: clients }, client)
  for (let event = events.shift(); event !== undefined; event = events.shift()) {
    now = event.at
    event.run()
  }
  return {
    elapsed: Math.max(...accepted.map((times) => times.at(-1)!)),
    refusals,
    refusedShare: refusals.length / (refusals.length + clients * requests),
    /** One client's accepted requests a second, between two instants. */
    rate: (from: number, to: number, index = 0) =>
      accepted[index].filter((at) => at >= from && at < to).length * 1000 / (to - from)
  }
}
