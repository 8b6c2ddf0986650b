import type { Stats } from "../../model/observation.js"
import { costFor } from "../../options/call.js"
import { timeUntil } from "../../time/instant.js"
import type { RateSpec } from "../rules/rule.js"
import type { Gate } from "../state.js"
import { firstOf } from "./asks.js"
import type { Reply, Report } from "./contract.js"
import { Grants } from "./grants.js"
import { Mirror, rateId } from "./mirror.js"

/** The part of a report that says what this process holds and has done. */
export type Holdings = Pick<Report, "cap" | "permits" | "waiting" | "hold" | "reset" | "rates">

/** This process's books for one shared limiter: what it holds, what it has yet to report, and what it last heard. */
export class Ledger {
  readonly grants = new Grants()
  mirrors: ReadonlyArray<Mirror> = []
  /** The fleet's hold, as a local time. */
  heldUntil = 0
  private readonly gate: Gate
  private readonly changed: () => void
  private readonly bypassed: () => boolean
  /** Controls not yet reported, and those in the report under way. */
  private holdUntil = 0
  private reset = false
  private sent = { holdUntil: 0, mirrors: this.mirrors }
  private others = { inUse: 0, waiting: 0 }

  constructor(gate: Gate, changed: () => void, bypassed: () => boolean) {
    this.gate = gate
    this.changed = changed
    this.bypassed = bypassed
  }

  /** Whether the store must keep hearing from this process. */
  get holding(): boolean {
    return (this.gate.cap < Infinity && this.gate.inUse > 0) || this.grants.earmarked.size > 0
      || this.mirrors.some((mirror) => mirror.holding)
  }

  /** Makes mirrors for new rates. One whose window or algorithm changed starts from what its forerunner had used. */
  retune(specs: ReadonlyArray<RateSpec>, now: number): void {
    const unmatched = new Set(this.mirrors)
    const ids = specs.map(rateId).map((id, index, all) =>
      `${id}${all.slice(0, index).filter((each) => each === id).length}`
    )
    const kept = ids.map((id) => this.mirrors.find((mirror) => mirror.id === id && unmatched.delete(mirror)))
    this.mirrors = specs.map((spec, index) => {
      kept[index]?.retune(now, spec)
      if (kept[index]) return kept[index]
      const mirror = new Mirror(spec, ids[index], this.gate.host, this.changed, this.bypassed)
      const forerunner = [...unmatched].find(({ unit }) => unit === spec.unit)
      if (forerunner && unmatched.delete(forerunner)) mirror.seed = Math.min(spec.burst, forerunner.used(now))
      return mirror
    })
    this.grants.dropAll()
  }

  noteHold(until: number): void {
    this.holdUntil = until
    this.heldUntil = Math.max(this.heldUntil, until)
  }

  noteReset(): void {
    this.reset = true
    this.holdUntil = this.heldUntil = 0
    this.mirrors = []
  }

  /** Returns spare grants by leaving them out. One of `answered` and `lost` follows. */
  report(now: number): Holdings {
    const { gate, grants, holdUntil, mirrors, reset } = this
    const capped = gate.cap < Infinity
    grants.dropSpare()
    this.sent = { holdUntil, mirrors }
    this.holdUntil = 0
    this.reset = false
    return {
      cap: capped ? gate.cap : 0,
      permits: capped ? gate.inUse + grants.total((spec) => spec.permits) : 0,
      waiting: gate.waiting,
      hold: timeUntil(holdUntil, now),
      reset,
      rates: mirrors.map((mirror) => mirror.report(grants.total((spec) => costFor(spec, mirror.unit))))
    }
  }

  answered(report: Report, reply: Reply, now: number): void {
    const { gate, sent } = this
    sent.mirrors.forEach((mirror, index) => mirror.answered(reply.rates[index], now))
    // Grants for rates that have changed since say nothing about the new ones.
    const granted = firstOf(report.asks, reply.granted)
    if (sent.mirrors === this.mirrors) this.grants.add(granted, sent.mirrors)
    this.others = { inUse: reply.inUse - report.permits, waiting: reply.waiting - report.waiting + reply.granted }
    if (report.cap > 0) this.others.inUse -= granted.reduce((sum, ask) => sum + ask.count * ask.permits, 0)
    if (this.holdUntil > 0 || this.reset) return
    this.heldUntil = now + reply.heldFor
    // The store has the hold now, where another process's `reset` can reach it.
    gate.heldUntil = 0
  }

  /** A hold is safe to send twice. A reset is not: it could erase what others have spent since. */
  lost(): void {
    for (const mirror of this.sent.mirrors) mirror.lost()
    if (!this.reset) this.holdUntil = Math.max(this.holdUntil, this.sent.holdUntil)
    this.grants.dropAll()
  }

  describe(local: Stats, now: number, reachable: boolean): Stats {
    const inUse = this.gate.inUse + this.others.inUse
    return {
      ...local,
      available: Math.max(0, this.gate.cap - inUse),
      heldFor: timeUntil(this.heldUntil, now),
      shared: { reachable, inUse, waiting: local.waiting + this.others.waiting }
    }
  }
}
