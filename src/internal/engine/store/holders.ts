/** Counts the eras of all sessions, so that no two have the same names. */
let eras = 0

/**
 * The names under which limiters report. A limiter has one only while the store holds something for it, and the next
 * limiter at that address then gets the same. So a key that comes and goes leaves one record in the store, not one a visit.
 */
export class Holders {
  private era = (eras++).toString(36)
  private readonly taken = new Set<string>()

  take(address: string): string {
    let holder = this.era
    for (let twin = 1; this.taken.has(`${holder} ${address}`); twin++) holder = `${this.era}.${twin}`
    this.taken.add(`${holder} ${address}`)
    return holder
  }

  release(holder: string, address: string): void {
    this.taken.delete(`${holder} ${address}`)
  }

  /** The name stays its limiter's for good, since nobody knows what the store holds under it. */
  abandon(holder: string, address: string): void {
    const inThisEra = holder.split(".")[0] === this.era
    this.release(holder, address)
    if (inThisEra) this.era = (eras++).toString(36)
  }
}
