import { whenIdle } from "../engine/closing.js"
import type { Gate } from "../engine/state.js"
import { listenAtHome } from "../engine/tethers.js"
import type { Host } from "../platform/host.js"
import type { KeyCensus } from "./census.js"
import type { KeyTable } from "./table.js"

/** Tells when all keys of a `Keyed` are idle at once. */
export class Rest {
  private readonly idlers = new Set<() => void>()
  private readonly host: Host
  private readonly census: KeyCensus
  private readonly table: KeyTable
  /** It waits for a gate that is busy with no call to show for it: with a retry, or with its store. */
  private isWatching = false

  constructor(host: Host, census: KeyCensus, table: KeyTable) {
    this.host = host
    this.census = census
    this.table = table
  }

  /** Calls back once. Gives the function that calls that off. */
  whenIdle(callback: () => void): () => void {
    return listenAtHome(this.host, (idler) => {
      this.idlers.add(idler)
      this.check()
      return () => void this.idlers.delete(idler)
    }, callback)
  }

  /** A key has become idle. The keys are looked through only when the sums leave that open. */
  check(): void {
    const { census, idlers } = this
    if (idlers.size === 0 || this.isWatching || census.waiting > 0 || census.started > census.finished) return
    const busy = this.findBusy()
    this.isWatching = busy !== undefined
    if (busy) whenIdle(busy, () => (this.isWatching = false, this.check()))
    else for (const idler of [...idlers]) if (idlers.delete(idler)) idler()
  }

  private findBusy(): Gate | undefined {
    for (const { live } of this.table.records.values()) if (live?.gate.idle === false) return live.gate
    return [...this.table.reporting].find((gate) => !gate.idle)
  }
}
