import type { Flow } from "./flow.js"
import type { Settled } from "./model.js"
import type { Ending, Sink } from "./pump.js"

/** A sink that hands outcomes to one reader as it asks for them. */
export class Outbox implements Sink {
  /** Set once no more outcomes will come. */
  end: { readonly ending: Ending } | undefined = undefined
  private readonly flow: Flow
  /** By their turn: the item's index, or the order of arrival. */
  private readonly ready = new Map<number, Settled<unknown, unknown>>()
  private arrivals = 0
  private turn = 0
  private reader: (() => void) | undefined = undefined

  constructor(flow: Flow) {
    this.flow = flow
  }

  get backlog(): number {
    return this.ready.size
  }

  put(settled: Settled<unknown, unknown>): void {
    this.ready.set(this.flow.ordered ? settled.index : this.arrivals++, settled)
    if (this.ready.has(this.turn)) this.wake()
  }

  finish(ending: Ending): void {
    this.end = { ending }
    this.wake()
  }

  /** Up to `most` results whose turn has come. */
  take(most: number): Array<unknown> {
    const results: Array<unknown> = []
    for (let next = this.ready.get(this.turn); next && results.length < most; next = this.ready.get(this.turn)) {
      this.ready.delete(this.turn++)
      if (this.flow.errors === "settled") results.push(next)
      else if (next._tag === "Done") results.push(next.value)
    }
    return results
  }

  /** Calls back once, when `take` is worth another try. */
  whenReady(reader: () => void): void {
    this.reader = reader
    if (this.end || this.ready.has(this.turn)) this.wake()
  }

  private wake(): void {
    const { reader } = this
    this.reader = undefined
    reader?.()
  }
}
