/** Counts the eras of all sessions, so that no two have the same names. */
let eras = 0

/** A name under which a limiter, or all keys of a `Keyed`, report. */
export interface Holder {
  readonly name: string
  /** The limiter's name, and a number if another of that name came first. */
  readonly place: string
  readonly owner: object
  /** The gates that use it, each at an address of its own. */
  users: number
}

/**
 * The names under which limiters report. A limiter has one only while the store holds something for it, and the next
 * limiter of that name then gets the same. So one that comes and goes leaves one record in the store, not one a visit.
 */
export class Holders {
  private era = (eras++).toString(36)
  private readonly taken = new Map<string, Holder>()

  take(limiter: string, owner: object): Holder {
    for (let count = 0;; count++) {
      const twin = count === 0 ? "" : `+${count}`
      const place = limiter + twin
      let holder = this.taken.get(place)
      if (holder === undefined) this.taken.set(place, holder = { name: this.era + twin, place, owner, users: 0 })
      if (holder.owner !== owner) continue
      holder.users++
      return holder
    }
  }

  release(holder: Holder): void {
    if (--holder.users === 0 && this.isCurrent(holder)) this.taken.delete(holder.place)
  }

  /** No other gate gets this name again, since the store may hold something under it for as long as it likes. */
  abandon(holder: Holder): void {
    if (!this.isCurrent(holder)) return
    this.era = (eras++).toString(36)
    this.taken.clear()
  }

  private isCurrent(holder: Holder): boolean {
    return this.taken.get(holder.place) === holder
  }
}
