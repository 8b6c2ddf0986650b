/** Counts the eras of all sessions, so that no two have the same names. */
let eras = 0

/**
 * The names under which limiters report. A limiter has one only while the store holds something for it, and the next
 * limiter at that address then gets the same. So a key that comes and goes leaves one record in the store, not one a visit.
 */
export class Holders {
  private era = (eras++).toString(36)
  /** The addresses at which the era's own name is taken, and those with the number of a further one. */
  private readonly taken = new Set<string>()

  take(address: string): string {
    let twin = ""
    for (let count = 1; this.taken.has(address + twin); count++) twin = `+${count}`
    this.taken.add(address + twin)
    return this.era + twin
  }

  release(holder: string, address: string): void {
    if (this.isCurrent(holder)) this.taken.delete(address + holder.slice(this.era.length))
  }

  /** The name stays its limiter's for good, since nobody knows what the store holds under it. */
  abandon(holder: string): void {
    if (!this.isCurrent(holder)) return
    this.era = (eras++).toString(36)
    this.taken.clear()
  }

  private isCurrent(holder: string): boolean {
    return holder === this.era || holder.startsWith(`${this.era}+`)
  }
}
