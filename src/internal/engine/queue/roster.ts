import { Heap, type HeapItem } from "./heap.js"

/** Where an item stands in a roster: by its key, then in the largest pile, then by its tie. The least is first. */
export interface Rank {
  readonly key: number
  readonly pile: string | undefined
  readonly tie: number
}

/** An item's place in a roster. */
export interface Listing<T> extends Rank, HeapItem {
  readonly roster: Roster<T>
  readonly item: T
}

/** The listings that share a pile. Never empty. */
class Pile<T> extends Heap<Listing<T>> implements HeapItem {
  heapIndex = -1
}

const precedes = (a: Rank, aSize: number, b: Rank, bSize: number): boolean =>
  a.key !== b.key ? a.key < b.key : aSize !== bSize ? aSize > bSize : a.tie < b.tie

/** Items in another order than the queue's, such as by deadline. Any can be removed in O(log n). */
export class Roster<T> {
  private readonly piles = new Map<string | undefined, Pile<T>>()
  private readonly order = new Heap<Pile<T>>((a, b) => precedes(a.items[0], a.items.length, b.items[0], b.items.length))

  get first(): Listing<T> | undefined {
    return this.order.peek()?.peek()
  }

  /** Whether an item of this rank would be first if it were added. */
  wouldLead(rank: Rank): boolean {
    const top = this.order.peek()
    if (top === undefined) return true
    const pile = this.piles.get(rank.pile)
    const size = (pile?.items.length ?? 0) + 1
    return precedes(rank, size, top.items[0], top === pile ? size : top.items.length)
  }

  add(item: T, { key, pile: name, tie }: Rank): Listing<T> {
    const listing = { heapIndex: -1, roster: this, item, key, pile: name, tie }
    let pile = this.piles.get(name)
    if (pile === undefined) this.piles.set(name, pile = new Pile((a, b) => precedes(a, 0, b, 0)))
    pile.place(listing)
    this.order.place(pile)
    return listing
  }

  /** Safe to repeat. */
  remove(listing: Listing<T>): void {
    if (listing.heapIndex < 0) return
    const pile = this.piles.get(listing.pile)!
    pile.remove(listing)
    if (pile.items.length > 0) return this.order.place(pile)
    this.order.remove(pile)
    this.piles.delete(listing.pile)
  }
}
