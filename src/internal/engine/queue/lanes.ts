/**
 * Where entries wait that need several things at once. Each thing has a line. Entries that need the same lines share a
 * lane, and lanes that have their busiest lines in common share groups, so they form a tree whose root is the line that
 * most lanes need. A branch is either parked in its own line or passed up to its group. So a lane stands in one line
 * only, and any number of lanes moves from one shared line to another in a single step.
 */
import { mapped } from "./allocation.js"
import type { FairShare, Turn } from "./fairShare.js"
import { Heap, type HeapItem } from "./heap.js"
import type { Entry } from "./run.js"
import { type Leaving, type Order, WaiterQueue } from "./waiterQueue.js"

const heapOf = <T extends Entry, Owner>(order: Order<T>): Heap<Branch<T, Owner>> =>
  new Heap((a, b) => order.before(a.head!, b.head!))

let nextId = 1

/** The line of one owner. Its order is fixed: for another, empty the line and make a new one. */
export class Line<T extends Entry, Owner> {
  readonly id: number = nextId++
  readonly owner: Owner
  readonly order: Order<T>
  /** Hears that the front of the line may have changed. It must not call back in. */
  readonly changed: (owner: Owner) => void
  /** The branches that stand in this line. None is empty. */
  readonly parked: Heap<Branch<T, Owner>>
  /** The lane that needs this line alone, and by key those that need others too. */
  own: Lane<T, Owner> | undefined = undefined
  joint: Map<string, Lane<T, Owner>> | undefined = undefined
  /** The group of the lanes whose busiest line this is. */
  root: Group<T, Owner> | undefined = undefined

  constructor(owner: Owner, order: Order<T>, changed: (owner: Owner) => void) {
    this.owner = owner
    this.order = order
    this.changed = changed
    this.parked = heapOf(order)
  }

  /** The first entry that stands in this line. */
  get head(): T | undefined {
    return this.parked.peek()?.head
  }

  /** Every lane that needs this line, wherever it stands. */
  lanes(): Array<Lane<T, Owner>> {
    return [...(this.own ? [this.own] : []), ...this.joint?.values() ?? []]
  }
}

/** A lane or a group. One that has a head is in exactly one heap: its line's if `parked`, or else its parent's. */
export abstract class Branch<T extends Entry, Owner> implements HeapItem {
  heapIndex = -1
  /** A line that every entry in it needs. */
  readonly line: Line<T, Owner>
  readonly parent: Group<T, Owner> | undefined
  /** Always true of a root. */
  parked: boolean
  /** Its first entry, leaving out branches within it that are parked in their own lines. */
  head: T | undefined = undefined

  constructor(line: Line<T, Owner>, parent: Group<T, Owner> | undefined) {
    this.line = line
    this.parent = parent
    this.parked = parent === undefined
  }

  protected abstract first(): T | undefined

  /** Takes its new place after its head, or the head's turn, has changed. */
  protected lift(): void {
    const heap = this.parked ? this.line.parked : this.parent!.passed
    this.head = this.first()
    if (this.head === undefined) heap.remove(this)
    else heap.place(this)
    if (this.parked) this.line.changed(this.line.owner)
    else this.parent!.lift()
  }

  protected setParked(parked: boolean): void {
    if (parked === this.parked) return
    if (parked) {
      this.parent!.passed.remove(this)
      this.parent!.lift()
    } else {
      this.line.parked.remove(this)
      this.line.changed(this.line.owner)
    }
    this.parked = parked
    this.lift()
  }

  /** Takes `head` to a line at or above this branch, but no further than a group in which another entry is ahead. */
  protected parkHead(head: T, line: Line<T, Owner>): void {
    if (this.head !== head) return
    this.setParked(this.line === line)
    if (!this.parked) this.parent!.parkHead(head, line)
  }
}

/** Lanes that all need this group's line and those of the groups above it. It lasts as long as it has a lane. */
export class Group<T extends Entry, Owner> extends Branch<T, Owner> {
  readonly order: Order<T>
  /** The branches within it that wait for nothing of their own. */
  readonly passed: Heap<Branch<T, Owner>>
  groups: Map<Line<T, Owner>, Group<T, Owner>> | undefined = undefined
  lanes = 0

  constructor(line: Line<T, Owner>, parent: Group<T, Owner> | undefined) {
    super(line, parent)
    this.order = parent ? decisive([line, parent], [parent, line]) : line.order
    this.passed = heapOf(this.order)
  }

  protected first(): T | undefined {
    return this.passed.peek()?.head
  }
}

/** The entries that need exactly the same lines. One with several lines lasts as long as it has an entry. */
export class Lane<T extends Entry, Owner> extends Branch<T, Owner> {
  /** The owners of its lines. */
  readonly owners: ReadonlyArray<Owner>
  readonly queue: WaiterQueue<T>
  private readonly lines: ReadonlyArray<Line<T, Owner>>
  private readonly key: string

  /** `path` has the same lines, from the root of its tree down to its own. */
  constructor(lines: ReadonlyArray<Line<T, Owner>>, path: ReadonlyArray<Line<T, Owner>>, key: string) {
    super(path[path.length - 1], groupAbove(path))
    this.owners = mapped(lines, ownerOf)
    this.queue = new WaiterQueue(this, decisive(lines, path), sharesOf(lines))
    this.lines = lines
    this.key = key
  }

  /** The owner of the line that it stands in, by itself or within a group. */
  get parkedAt(): Owner {
    if (this.parked) return this.line.owner
    let group = this.parent!
    while (!group.parked) group = group.parent!
    return group.line.owner
  }

  add(entry: T, turns: ReadonlyArray<Turn>): void {
    this.queue.add(entry, turns)
    if (this.queue.head === entry) this.lift()
  }

  /** Gives the turns that a moved entry takes along. */
  remove(entry: T, why: Leaving): ReadonlyArray<Turn> {
    const turns = this.queue.remove(entry, why)
    if (this.queue.head !== this.head) this.lift()
    if (this.head === undefined && this.parent !== undefined) this.close()
    return turns
  }

  /** Takes its head to one of its lines. */
  park(line: Line<T, Owner>): void {
    this.parkHead(this.head!, line)
  }

  sort(): void {
    this.queue.sort()
    if (this.queue.head !== this.head) this.lift()
  }

  /** See `WaiterQueue.renewMissedTurn`. */
  renewMissedTurn(): boolean {
    if (!this.queue.renewMissedTurn()) return false
    this.lift()
    return true
  }

  protected first(): T | undefined {
    return this.queue.head
  }

  private close(): void {
    for (const line of this.lines) line.joint!.delete(this.key)
    for (let group = this.parent; group !== undefined; group = group.parent) {
      if (--group.lanes > 0) continue
      if (group.parent) group.parent.groups!.delete(group.line)
      else group.line.root = undefined
    }
  }
}

type Ordered<T> = ReadonlyArray<{ readonly order: Order<T> }>

const ownerOf = <Owner>({ owner }: { readonly owner: Owner }): Owner => owner

const noShares: ReadonlyArray<FairShare> = []

const sharesOf = <T>(lines: Ordered<T>): ReadonlyArray<FairShare> =>
  lines.reduce((shares, { order: { fair } }) => fair ? [...shares, fair] : shares, noShares)

const mostParticular = <T>(lines: Ordered<T>): Order<T> =>
  lines.reduce((best, next) => next.order.particularity > best.order.particularity ? next : best).order

/** The most particular order, and of equals the first. Of plain fair ones it is the busiest, which sees most turns. */
const decisive = <T>(lines: Ordered<T>, busiestFirst: Ordered<T>): Order<T> => {
  const first = mostParticular(lines)
  return first.fair && !first.fair.weights?.size ? mostParticular(busiestFirst) : first
}

const enterGroup = <T extends Entry, Owner>(
  parent: Group<T, Owner> | undefined,
  line: Line<T, Owner>
): Group<T, Owner> => {
  const group = (parent ? parent.groups?.get(line) : line.root) ?? new Group(line, parent)
  if (parent) (parent.groups ??= new Map()).set(line, group)
  else line.root = group
  group.lanes++
  return group
}

const groupAbove = <T extends Entry, Owner>(path: ReadonlyArray<Line<T, Owner>>): Group<T, Owner> | undefined => {
  let group: Group<T, Owner> | undefined
  for (let i = 0; i < path.length - 1; i++) group = enterGroup(group, path[i])
  return group
}

const keyOf = (lines: ReadonlyArray<{ readonly id: number }>): string => lines.map((line) => line.id).sort().join()

/** The lane of entries that need exactly these lines, if there is one. */
export const findLane = <T extends Entry, Owner>(lines: ReadonlyArray<Line<T, Owner>>): Lane<T, Owner> | undefined =>
  lines.length === 1 ? lines[0].own : lines[0].joint?.get(keyOf(lines))

/** A lane for lines that have none. An entry must be added at once. */
export const openLane = <T extends Entry, Owner>(lines: ReadonlyArray<Line<T, Owner>>): Lane<T, Owner> => {
  if (lines.length === 1) return lines[0].own = new Lane(lines, lines, "")
  const key = keyOf(lines)
  // Any path is right. This one, with the busiest line at the root, lets the most lanes move together.
  const lane = new Lane(lines, lines.toReversed().sort((a, b) => (b.joint?.size ?? 0) - (a.joint?.size ?? 0)), key)
  for (const line of lines) (line.joint ??= new Map()).set(key, lane)
  return lane
}
