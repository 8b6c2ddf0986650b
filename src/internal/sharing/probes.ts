import { rates } from "../options/rate.js"
import type { Host } from "../platform/host.js"
import type { Answer, Backend, Plan, Report } from "./contract.js"
import { ratesOf } from "./plan.js"
import { nextSeq, type Sender } from "./sender.js"

/** Enough to meet every shard of a small cluster, and most of a large one. */
const PROBES = 32

let plan: Plan | undefined

/** A report that changes nothing for anybody. It spends a rate of its own, since a full server fails only writes. */
const reportFor = (address: string, seq: number): Report => ({
  address,
  plan: plan ??= ratesOf(rates({ limit: 1, window: 1, unit: "probes" }, "")).plan,
  holder: "",
  seq,
  first: seq,
  lead: undefined,
  waiting: 0,
  stay: false,
  asks: [],
  news: { permits: 0, hold: 0, reset: false, rates: [{ held: 0, spent: 1, seed: 0, settlements: [] }] }
})

/**
 * Tells how much of a sharded store answers. Calls cannot, since all of them may go to one shard. It asks at the address
 * that `failed` last, and at random ones.
 */
export const probe = (
  session: { readonly backend: Backend; schedule(sender: Sender): void },
  host: Host,
  failed: string,
  done: (answered: "all" | "some" | "none", now: number) => void
): void => {
  let [left, failures] = [PROBES, 0]
  const hear = (answer: Answer, now: number): void => {
    if ("failure" in answer && !answer.reached) failures++
    if (--left === 0) done(failures === 0 ? "all" : failures < PROBES ? "some" : "none", now)
  }
  for (let i = 0; i < PROBES; i++) {
    const sender: Sender = {
      host,
      failing: false,
      caller: undefined,
      prepare() {},
      compose: () =>
        reportFor(i === 0 ? failed : session.backend.addressOf("", `${Math.floor(Math.random() * 1e9)}`), nextSeq()),
      hear,
      late() {},
      whenReported: (reported) => reported()
    }
    session.schedule(sender)
  }
}
