import { listOf } from "./allocation.js"

/** Something that sits in at most one heap and remembers where; -1 when in none. */
export interface HeapItem {
  heapIndex: number
}

/** A binary heap that can remove or re-place any item in O(log n). */
export class Heap<T extends HeapItem> {
  /** In heap order: the first is the least. */
  readonly items: Array<T> = listOf()
  private readonly before: (a: T, b: T) => boolean

  constructor(before: (a: T, b: T) => boolean) {
    this.before = before
  }

  peek(): T | undefined {
    return this.items.length > 0 ? this.items[0] : undefined
  }

  /** Adds the item, or moves it after its key changed. */
  place(item: T): void {
    if (item.heapIndex < 0) item.heapIndex = this.items.push(item) - 1
    if (this.items.length > 1) this.sift(item, item.heapIndex)
  }

  remove(item: T): void {
    const index = item.heapIndex
    if (index < 0) return
    item.heapIndex = -1
    const last = this.items.pop()!
    if (last !== item) this.sift(last, index)
  }

  private sift(item: T, from: number): void {
    const { before, items } = this
    let index = from
    while (index > 0 && before(item, items[(index - 1) >> 1])) index = this.move((index - 1) >> 1, index)
    if (index === from) {
      for (let child = 2 * index + 1; child < items.length; child = 2 * index + 1) {
        if (child + 1 < items.length && before(items[child + 1], items[child])) child++
        if (!before(items[child], item)) break
        index = this.move(child, index)
      }
    }
    items[index] = item
    item.heapIndex = index
  }

  private move(from: number, to: number): number {
    const item = this.items[to] = this.items[from]
    item.heapIndex = to
    return from
  }
}
