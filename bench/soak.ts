/**
 * node bench/soak.ts [--quick]
 *
 * Ten million mixed calls against dist/ must end with a flat heap, no timers and all counts at zero.
 */
import { getEventListeners } from "node:events"
import { setTimeout } from "node:timers/promises"
import { parseArgs } from "node:util"
import { liveBytes } from "./harness/measure.ts"
import { show, table } from "./harness/report.ts"
import { trackTimers } from "./soak/timers.ts"

const { quick } = parseArgs({ options: { quick: { type: "boolean" } } }).values
const CALLS = quick ? 200_000 : 10_000_000
const STAGES = 10
const CALLERS = 1000
/** Over the last eight million calls, this is an eighth of a byte each. */
const MOST_GROWTH = 1_000_000
const ENDINGS = ["ok", "TaskError", "AbortError", "Aborted", "TimeoutError", "WaitExceeded", "QueueFull"]

const timers = trackTimers()
const { CAP, KEY_WINDOW, keyed, lasting, limiters, nextCall, occupancy } = await import("./soak/traffic.ts")

const endings = new Map<string, number>()
const note = (ending: string) => endings.set(ending, (endings.get(ending) ?? 0) + 1)
const succeeded = () => note("ok")
const failed = (error: Error & { reason?: { _tag?: string } }) => {
  if (!ENDINGS.includes(error.reason?._tag ?? error.name)) throw error
  note(error.reason?._tag ?? error.name)
}

const start = performance.now()
const heap: Array<number> = []
let made = 0
let keysLeft = 0
// A call that is never answered stalls this loop, and Node then exits with an error of its own.
for (let stage = 1; stage <= STAGES; stage++) {
  await Promise.all(Array.from({ length: CALLERS }, async () => {
    while (made < CALLS * stage / STAGES) {
      made++
      await nextCall().then(succeeded, failed)
    }
  }))
  await setTimeout(5 * KEY_WINDOW)
  keysLeft = keyed.size
  heap.push(await liveBytes())
  const seconds = Math.round((performance.now() - start) / 1000)
  console.error(`${made.toLocaleString("en-US")} calls, ${seconds} s, heap ${(heap.at(-1)! / 1e6).toFixed(2)} MB`)
}

const zero = (subject: string, value: number) => ({
  subject,
  result: `${value}`,
  target: { text: "0", met: value === 0 }
})

// The first two stages warm up: compiled code counts as heap.
const growth = Math.max(...heap.slice(-2)) - heap[1]
const rows = [
  ...ENDINGS.map((ending) => ({
    subject: `Calls that ended in ${ending}`,
    result: (endings.get(ending) ?? 0).toLocaleString("en-US"),
    target: { text: "some", met: endings.has(ending) }
  })),
  {
    subject: "Most tasks at once",
    result: `${occupancy.peak}`,
    target: { text: `at most ${CAP}`, met: occupancy.peak <= CAP }
  },
  {
    subject: "Heap growth after warm-up",
    result: show(growth / 1000, "kB"),
    target: { text: `under ${show(MOST_GROWTH / 1000, "kB")}`, met: growth < MOST_GROWTH }
  },
  {
    subject: "Timers pending",
    result: `${timers.pending} of ${timers.created.toLocaleString("en-US")}`,
    target: { text: "0", met: timers.pending === 0 && timers.created > 0 }
  },
  zero("Listeners on a lasting signal", getEventListeners(lasting, "abort").length),
  zero("Keys left", keysLeft),
  ...Object.entries(limiters).map(([name, limiter]) => {
    const { available, concurrency, running, waiting } = limiter.stats()
    return zero(`Running, waiting and permits taken: ${name}`, running + waiting + Math.abs(concurrency - available))
  })
]
console.log(table(rows))
if (rows.some(({ target }) => !target.met)) process.exitCode = 1
