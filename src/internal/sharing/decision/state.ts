/** All that a store keeps of one limit. It is stored as it stands here, so a change needs a new version in `format.ts`. */
import type { State } from "../../rates/rate.js"
import type { Ask, Booked, Plan } from "../contract.js"

/** What one call needs. */
export type Need = Omit<Ask, "count">

/** A cost, and where it was charged. */
export interface Charge extends Booked {
  readonly cost: number
}

/** What the fleet has spent of one rate. */
export interface Count {
  readonly id: string
  readonly born: number
  /** When it equals a new one, by the numbers of the last process to use it. */
  freshAt: number
  readonly state: State
}

/** What a holder has been granted and has not yet released or spent. `costs` follows the order of its plan's rates. */
export interface Holding {
  readonly permits: number
  readonly costs: ReadonlyArray<number>
  readonly leaseEnd: number
}

/** A holder's place in line. */
export interface Turn {
  readonly need: Need
  /** Calls with that need for which it still waits, and for which room is set aside. */
  count: number
  offered: number
  place: number
  /** All its waiting calls, for stats. */
  readonly waiting: number
  /** When it will ask again. It loses its place if it is `grace` late. */
  askAt: number
  readonly grace: number
}

/** What is known of one holder. With no plan it is only a receipt, by which a report counts once and can be undone. */
export interface Account {
  readonly process: string
  readonly holder: string
  /** Its last report, and until when a receipt is kept. */
  readonly seq: number
  ends: number
  /** That report's dated grants, and where the charges went that it told of. */
  readonly paid: ReadonlyArray<Charge> | undefined
  readonly tickets: ReadonlyArray<Booked> | undefined
  /** What it held when its lease ended. */
  presumed?: ReadonlyArray<Charge> | undefined
  /** Set exactly when one of the next two is. */
  plan: Plan | undefined
  holding: Holding | undefined
  turn: Turn | undefined
}

/** One limit. Its times are on a clock of its own, which is `offset` ahead of the store's and never goes back. */
export interface LimitState {
  time: number
  offset?: number | undefined
  heldUntil?: number | undefined
  /** It is kept until then even if nothing is spent, so that a repeated `reset` is known. */
  keepUntil?: number | undefined
  counts: Array<Count>
  /** The one that reported last is last. */
  accounts: Array<Account>
}
