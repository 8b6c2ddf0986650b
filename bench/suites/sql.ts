import assert from "node:assert/strict"
import { fork } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { comparer } from "../harness/report.ts"
import type { Job } from "../harness/sqlWorker.ts"
import type { Subject, Suite } from "../harness/suite.ts"

const LIBRARIES = { ours: "effect-limits", flexible: "rate-limiter-flexible" } as const

/** Processes, the callers of all together, and the target. */
const SHAPES = {
  "50 callers": [1, 50, 2],
  "50 callers in four processes": [4, 50, 2],
  "a lone caller": [1, 1, 0.5]
} as const

const subject =
  (library: Job["library"], database: Job["database"], processes: number, callers: number): Subject =>
  async ({ quick, shared }) => {
    const folder = mkdtempSync(join(tmpdir(), "effect-limits-bench-"))
    const workers = []
    // One after the other, since the peer cannot make its table from several processes at once.
    for (let place = 0; place < processes; place++) {
      const job: Job = {
        library,
        database,
        file: join(folder, "limits.db"),
        port: shared!,
        table: `limits_${process.pid}`,
        callers: Math.floor((callers + place) / processes),
        millis: quick ? 200 : 3000,
        seed: place + 1
      }
      const worker = fork(new URL("../harness/sqlWorker.ts", import.meta.url), [JSON.stringify(job)], { execArgv: [] })
      worker.on("exit", (code) => assert.equal(code, 0, "a worker failed"))
      workers.push(worker)
      await once(worker, "message")
    }
    const speeds = await Promise.all(workers.map((worker) => (worker.send("go"), once(worker, "message"))))
    rmSync(folder, { recursive: true })
    return { perSecond: speeds.reduce((sum, [speed]) => sum + speed, 0) }
  }

const cases = (["SQLite", "Postgres"] as const).flatMap((database) =>
  Object.entries(SHAPES).map(([shape, [processes, callers, target]]) => ({
    label: `${database}, ${shape}`,
    database,
    processes,
    callers,
    target
  }))
)

export const suite: Suite = {
  title: "SQLite and Postgres: users who come back",
  method: "Decisions a second for 10,000 users with 100 calls a minute each, a few of them busy, by callers that never "
    + "wait. Timed for 3 s after as long a warm-up. Both use better-sqlite3 with WAL and synchronous=NORMAL, or a pg pool "
    + "of 10 on a default Postgres on loopback. Ours is the default sliding window and the peer's a fixed one.",
  rounds: 3,
  async prepare() {
    const { startPostgres } = await import("../../test/support/postgres.ts")
    const server = await startPostgres({ durable: true })
    return { shared: server.port, stop: server.stop }
  },
  subjects: Object.fromEntries(
    cases.flatMap(({ callers, database, label, processes }) =>
      (["ours", "flexible"] as const).map((library) => [
        `${LIBRARIES[library]}: ${label}`,
        subject(library, database, processes, callers)
      ])
    )
  ),
  rows: (results) => {
    const row = comparer(results, { figure: "perSecond", unit: "a second", better: "higher" })
    return cases.flatMap(({ label, target }) => {
      const peer = `${LIBRARIES.flexible}: ${label}`
      return [row(`${LIBRARIES.ours}: ${label}`, { against: [peer], target }), row(peer)]
    })
  }
}
