import type { Flow } from "./flow.js"
import type { Done, Settled } from "./model.js"
import type { Sink } from "./pump.js"

/** A sink that gives everything at the end. */
export interface Collector extends Sink {
  result(): unknown
}

/** Keeps what the options ask for, in input order. */
export const makeCollector = ({ discard, errors, total }: Flow, items: unknown): Collector => {
  const kept: Array<Settled<unknown, unknown>> = []
  const having = (tag: string): typeof kept => kept.filter((each) => each._tag === tag)
  return {
    backlog: 0,
    put(settled) {
      if (!discard || (errors === "collect" && settled._tag === "Failed")) kept.push(settled)
    },
    result() {
      kept.sort((a, b) => a.index - b.index)
      const results = having("Done").map((done) => (done as Done<unknown, unknown>).value)
      if (errors === "collect") return { results, errors: having("Failed") }
      if (discard) return undefined
      if (errors === "fail") return results
      for (let index = kept.length; index < (total ?? 0); index++) {
        kept.push({ _tag: "Skipped", item: (items as Array<unknown>)[index], index })
      }
      return kept
    }
  }
}
