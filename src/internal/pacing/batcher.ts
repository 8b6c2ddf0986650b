import * as Exit from "effect/Exit"
import { costTooLarge, invalidCall } from "../errors.js"
import type { Host } from "../host.js"
import { isAmount } from "../options/call.js"
import * as S from "../options/schema.js"
import { Pacer, pacingFields, type State } from "./pacer.js"
import { type Ending, Reply } from "./reply.js"
import type { Input, Runner } from "./run.js"

const makeDecoder = () =>
  S.struct({
    wait: S.duration,
    maxSize: S.count(1),
    maxCost: S.number("a number above 0, or Infinity", (value) => value > 0),
    cost: S.callback<(item: unknown) => number>(),
    ...pacingFields
  }, ["wait"])

let decode: ReturnType<typeof makeDecoder> | undefined

interface Entry {
  readonly item: unknown
  readonly cost: number
  readonly arrivedAt: number
  readonly reply: Reply
}

/** Costs such as 0.1 and 0.2 must fill a batch of 0.3 exactly. */
const ROUNDING = 1e-12

/** A result that cannot be matched to its item must reach no caller. */
const checkResults = (size: number) => (ending: Ending): Ending => {
  if (ending._tag === "Failure" || ending.value === undefined) return ending
  if (Array.isArray(ending.value) && ending.value.length === size) return ending
  return Exit.fail(invalidCall("batch result", ending.value, `an array of ${size}, one result per item, or undefined`))
}

/** Gathers items, and calls the function with many at once. */
export class Batcher extends Pacer<ReturnType<NonNullable<typeof decode>>> {
  /** Oldest first. Between steps they always fit in one batch. */
  private readonly entries = new Set<Entry>()
  private cost = 0

  constructor(host: Host, runner: Runner, options: unknown) {
    super(host, runner, decode ??= makeDecoder(), options)
  }

  protected accept(input: Input, now: number): Reply {
    const [item] = input.args
    const { cost: costOf, maxCost = Infinity } = this.settings
    let cost: number
    try {
      cost = costOf ? costOf(item) : 1
      if (!isAmount(cost)) {
        throw invalidCall("cost", cost, "a number of 0 or more")
      }
      if (cost > maxCost) throw costTooLarge("cost", cost, maxCost)
    } catch (error) {
      return this.reject(error)
    }
    const entry = { item, cost, arrivedAt: now, reply: new Reply() }
    entry.reply.onAbandoned = () => {
      if (this.remove(entry)) this.noteAbandoned()
    }
    this.noteArgs({ args: [item] })
    this.entries.add(entry)
    this.cost += cost
    this.retune()
    return entry.reply
  }

  /** Sends every batch that is full. */
  protected override retune(): void {
    while (this.entries.size > 0) {
      const { maxCost = Infinity, maxSize = Infinity } = this.settings
      if (this.entries.size < maxSize && this.cost < maxCost * (1 - ROUNDING)) return
      this.runWaiting()
    }
  }

  protected waiting(): number {
    return this.entries.size
  }

  protected dueAt(): number {
    for (const oldest of this.entries) return oldest.arrivedAt + this.settings.wait
    return Infinity
  }

  protected runWaiting(): Reply {
    const batch = this.takeBatch()
    const whole = new Reply()
    batch.forEach(({ reply }, index) => {
      // So the run is stopped when the last of its callers has left.
      reply.onAbandoned = whole.listen((ending) =>
        reply.settle(
          ending._tag === "Success" ? Exit.succeed((ending.value as Array<unknown> | undefined)?.[index]) : ending,
          whole.dropped
        )
      )
    })
    return this.start({ args: [batch.map(({ item }) => item)] }, whole, checkResults(batch.length))
  }

  protected takeWaiting(): ReadonlyArray<Reply> {
    const replies = Array.from(this.entries, ({ reply }) => reply)
    this.entries.clear()
    this.cost = 0
    return replies
  }

  protected override describe(now: number): State & { readonly items: ReadonlyArray<unknown> } {
    return { ...super.describe(now), items: Array.from(this.entries, ({ item }) => item) }
  }

  /** The oldest entries that fit together. One that a lowered `maxCost` has outgrown goes alone. */
  private takeBatch(): Array<Entry> {
    const { maxCost = Infinity, maxSize = Infinity } = this.settings
    const batch: Array<Entry> = []
    let cost = 0
    for (const entry of this.entries) {
      cost += entry.cost
      if (batch.length >= maxSize || (batch.length > 0 && cost > maxCost * (1 + ROUNDING))) break
      batch.push(entry)
      this.remove(entry)
    }
    return batch
  }

  private remove(entry: Entry): boolean {
    if (!this.entries.delete(entry)) return false
    this.cost = this.entries.size === 0 ? 0 : this.cost - entry.cost
    return true
  }
}
