import type { Alarm } from "../alarm.js"
import type { Call } from "../engine/call.js"
import { Heap, type HeapItem } from "../heap.js"
import type { Lane } from "./lane.js"
import type { Ordering } from "./ordering.js"

/** A waiting call's entry in a heap other than the queue itself. Smaller keys come first, then smaller ties. */
export interface Listing extends HeapItem {
  readonly heap: Heap<Listing>
  readonly call: Call
  readonly key: number
  readonly tie: number
  /** The call's next listing. */
  readonly next: Listing | undefined
}

const byKey = (a: Listing, b: Listing): boolean => a.key === b.key ? a.tie < b.tie : a.key < b.key

/** An empty heap of listings. */
export const makeListings = (): Heap<Listing> => new Heap(byKey)

/** Everything a gate needs only once somebody waits. */
export class Line {
  readonly ordering: Ordering
  /** The lanes whose heads wait for this gate. */
  readonly parked: Heap<Lane>
  /** The lane of calls that need this gate alone, and the lanes it shares with other gates. */
  own: Lane | undefined = undefined
  joint: Map<string, Lane> | undefined = undefined
  /** Calls by the end of their `maxWait`. */
  deadlines: Heap<Listing> | undefined = undefined
  /** Calls in the order that overflow drops them. */
  victims: Heap<Listing> | undefined = undefined
  alarm: Alarm | undefined = undefined

  constructor(ordering: Ordering) {
    this.ordering = ordering
    this.parked = new Heap((a, b) => ordering.before(a.head!, b.head!))
  }

  /** Every lane that needs this gate, wherever it is parked. */
  lanes(): Array<Lane> {
    return [...(this.own ? [this.own] : []), ...this.joint?.values() ?? []]
  }
}
