import type { Host } from "../platform/host.js"
import type { Answer, Backend, Report } from "./contract.js"
import { nextSeq, type Sender } from "./sender.js"

/** Enough to meet every shard of a small cluster, and most of a large one. */
const PROBES = 32

/** A report about a limit that nobody has. It holds that for a millisecond, since a full server fails only writes. */
const reportFor = (address: string, seq: number): Report => ({
  address,
  plan: { cap: 0, rates: [] },
  holder: "",
  seq,
  first: seq,
  lead: undefined,
  waiting: 0,
  stay: false,
  asks: [],
  news: { permits: 0, hold: 1, reset: false, rates: [] }
})

/** Asks all over a sharded store, and tells how much of it answered. Calls cannot: all of them may go to one shard. */
export const probe = (
  session: { readonly backend: Backend; schedule(sender: Sender): void },
  host: Host,
  done: (answered: "all" | "some" | "none", now: number) => void
): void => {
  let [left, failed] = [PROBES, 0]
  const hear = (answer: Answer, now: number): void => {
    if ("failure" in answer && !answer.reached) failed++
    if (--left === 0) done(failed === 0 ? "all" : failed < PROBES ? "some" : "none", now)
  }
  for (let i = 0; i < PROBES; i++) {
    const sender: Sender = {
      host,
      failing: false,
      caller: undefined,
      prepare() {},
      compose: () => reportFor(session.backend.addressOf("", `${i}`), nextSeq()),
      hear,
      late() {},
      whenReported: (reported) => reported()
    }
    session.schedule(sender)
  }
}
