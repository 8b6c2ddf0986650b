/** One limiter as its guarantees describe it: an array that is sorted again whenever it is looked at. */
import assert from "node:assert/strict"
import type { Fate } from "../support/probes.js"
import {
  type Charge,
  type CostModel,
  costOn,
  firstInstant,
  INSTANT,
  type Ledger,
  makeLedger,
  type RateModel
} from "./ledgers.js"

export interface LimiterModel {
  readonly concurrency: number
  readonly rate: ReadonlyArray<RateModel>
  readonly maxWait: number
  readonly queue: {
    readonly capacity: number
    readonly overflow: "reject" | "drop-oldest" | "drop-lowest"
    readonly order: "fifo" | "lifo"
    readonly aging?: number
  }
}

export interface Request {
  readonly cost: CostModel
  readonly permits: number
  readonly priority: number
  readonly maxWait: number | undefined
}

export interface ModelCall {
  readonly id: number
  readonly arrivedAt: number
  request: Request
  fate: Fate
  charges: Map<Ledger, Charge | undefined>
}

/**
 * How much is "provable" is left to the limiter. This tells which calls it has just refused for their `maxWait`, and
 * the reference checks that each refusal was right.
 */
export type Verdicts = (id: number) => { readonly retryAfter: number | undefined } | undefined

export class Reference {
  options: LimiterModel
  ledgers: Array<Ledger>
  waiting: Array<ModelCall> = []
  running: Array<ModelCall> = []
  paused = false
  heldUntil = 0
  now = 0
  private readonly verdicts: Verdicts

  constructor(options: LimiterModel, verdicts: Verdicts) {
    this.options = options
    this.verdicts = verdicts
    this.ledgers = options.rate.map(makeLedger)
  }

  submit(id: number, request: Request): ModelCall {
    const call: ModelCall = { id, arrivedAt: this.now, request, fate: "waiting", charges: new Map() }
    this.waiting.push(call)
    if (this.isTooLarge(call)) this.refuse(call, "CostTooLarge")
    else if (this.queue()[0] === call && this.opening(call) === this.now) this.start(call)
    else if (!this.refusesEarly(call)) this.shed(call)
    return call
  }

  /** Ends a running call, or withdraws a waiting one. */
  end(call: ModelCall): void {
    if (call.fate === "waiting") call.fate = "cancelled"
    for (const charge of call.charges.values()) if (charge?.from === Infinity) charge.from = this.now
    this.waiting = this.waiting.filter((other) => other !== call)
    this.running = this.running.filter((other) => other !== call)
  }

  settle(call: ModelCall, actual: CostModel): void {
    for (const [ledger, charge] of call.charges) {
      const estimate = costOn(ledger, call.request.cost)
      const change = costOn(ledger, actual, estimate) - estimate
      if (change !== 0) ledger.settle(this.now, charge, change)
    }
  }

  update(changes: Partial<LimiterModel>): void {
    const { maxWait, rate } = this.options
    this.options = { ...this.options, ...changes }
    changes.rate?.forEach((rate, index) => this.ledgers[index].retune(this.now, rate))
    for (const call of this.waiting) if (this.isTooLarge(call)) this.refuse(call, "CostTooLarge")
    this.reconsider(JSON.stringify(this.options.rate) !== JSON.stringify(rate) || this.options.maxWait !== maxWait)
  }

  holdFor(millis: number): void {
    const longer = this.now + millis > Math.max(this.now, this.heldUntil)
    if (longer) this.heldUntil = this.now + millis
    this.reconsider(longer)
  }

  reset(): void {
    this.ledgers = this.options.rate.map(makeLedger)
    this.heldUntil = 0
  }

  refuse(call: ModelCall, reason: string): void {
    call.fate = `${reason}@${this.now}`
    this.end(call)
  }

  /** After a change, waiting calls may be refused early; after one that can delay them, the hopeless must be. */
  reconsider(required: boolean): void {
    for (const call of this.queue().reverse()) if (required || this.verdicts(call.id)) this.refusesEarly(call)
  }

  /** Plays everything that happens by itself up to and including the instant `end`. */
  runUntil(end: number): void {
    while (this.waiting.length > 0) {
      const [head] = this.queue()
      const opening = this.opening(head)
      const [expiring] = [...this.waiting].sort((a, b) => this.deadline(a) - this.deadline(b) || a.id - b.id)
      const next = Math.min(opening, this.deadline(expiring))
      if (next > end + INSTANT) break
      this.now = Math.max(this.now, Math.min(next, end))
      if (opening <= next + INSTANT) this.start(head)
      else this.refuse(expiring, "WaitExceeded")
    }
    this.now = end
  }

  /** The waiting calls, next first. */
  queue(): Array<ModelCall> {
    const { aging = Infinity, order } = this.options.queue
    const level = (call: ModelCall) => call.request.priority + (this.now - call.arrivedAt) / aging
    const gap = (a: ModelCall, b: ModelCall) => Math.abs(level(b) - level(a)) < 1e-9 ? 0 : level(b) - level(a)
    return [...this.waiting].sort((a, b) => gap(a, b) || (order === "lifo" ? b.id - a.id : a.id - b.id))
  }

  private deadline(call: ModelCall): number {
    return call.arrivedAt + (call.request.maxWait ?? this.options.maxWait)
  }

  private isTooLarge({ request }: ModelCall): boolean {
    return request.permits > this.options.concurrency
      || this.ledgers.some((ledger) => costOn(ledger, request.cost) > ledger.largestCost)
  }

  private opening(call: ModelCall): number {
    const permits = [call, ...this.running].reduce((sum, { request }) => sum + request.permits, 0)
    if (this.paused || permits > this.options.concurrency) return Infinity
    return ratesAllowAt(this.ledgers, call, Math.max(this.now, this.heldUntil))
  }

  private start(call: ModelCall): void {
    call.fate = this.now
    this.waiting = this.waiting.filter((other) => other !== call)
    this.running.push(call)
    for (const ledger of this.ledgers) {
      const cost = costOn(ledger, call.request.cost)
      call.charges.set(ledger, cost > 0 ? ledger.charge(this.now, cost) : undefined)
    }
  }

  /** When the last of `calls` starts at best: with no cap and no pause, and tasks that take no time. */
  private bestStart(calls: ReadonlyArray<ModelCall>): number {
    const ledgers = this.ledgers.map((ledger) => ledger.copyEnded(this.now))
    let time = Math.max(this.now, this.heldUntil)
    for (const call of calls) {
      time = ratesAllowAt(ledgers, call, time)
      for (const ledger of ledgers) {
        if (costOn(ledger, call.request.cost) > 0) ledger.charge(time, costOn(ledger, call.request.cost))
        ledger.endAll(time)
      }
    }
    return time
  }

  private refusesEarly(call: ModelCall): boolean {
    const deadline = this.deadline(call)
    if (deadline === Infinity) return false
    const queue = this.queue()
    const inTurn = this.bestStart(queue.slice(0, queue.indexOf(call) + 1))
    const alone = this.bestStart([call])
    const verdict = this.verdicts(call.id)
    const hopeless = alone > deadline + INSTANT
    if (!hopeless && deadline > this.now && verdict === undefined) return false
    if (deadline > this.now) {
      assert(verdict, `call ${call.id} waits, though it cannot start before ${alone}`)
      assert(inTurn > deadline + INSTANT, `call ${call.id} was refused, though it could start at ${inTurn}`)
    }
    const retryAt = this.now + (verdict?.retryAfter ?? 0)
    assert(
      verdict === undefined || retryAt > alone - 1e-3 && retryAt < inTurn + 1e-3,
      `call ${call.id} is told to retry at ${retryAt}, not from ${alone} to ${inTurn}`
    )
    // A waiting call at its very deadline still has this instant to start in.
    if (verdict === undefined && deadline === this.now && call.arrivedAt < this.now) return false
    this.refuse(call, "WaitExceeded")
    return true
  }

  private shed(newcomer: ModelCall): void {
    const { capacity, overflow } = this.options.queue
    if (this.waiting.length <= capacity) return
    const victims = { "reject": newcomer, "drop-oldest": this.waiting[0], "drop-lowest": this.queue().at(-1)! }
    this.refuse(victims[overflow], "QueueFull")
  }
}

const ratesAllowAt = (ledgers: ReadonlyArray<Ledger>, { request }: ModelCall, from: number): number =>
  firstInstant(from, (time) => ledgers.every((ledger) => ledger.allows(time, costOn(ledger, request.cost))))
