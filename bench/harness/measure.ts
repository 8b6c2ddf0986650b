import { setImmediate } from "node:timers/promises"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"

// Code that V8 drops as it ages would hide a leak of the same size.
setFlagsFromString("--no-flush-bytecode")
setFlagsFromString("--expose-gc")
const gc: () => void = runInNewContext("gc")

export const median = (values: ReadonlyArray<number>): number => {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[sorted.length - 1 >> 1] + sorted[sorted.length >> 1]) / 2
}

/** Bytes that are still reachable. */
export const liveBytes = async (): Promise<number> => {
  // A turn of the event loop lets go of what finished jobs still refer to.
  await setImmediate()
  gc()
  gc()
  const { arrayBuffers, heapUsed } = process.memoryUsage()
  return heapUsed + arrayBuffers
}

export interface Timing {
  readonly calls: number
  readonly samples: number
  /** Calls in each of the three warm-up runs. Default `calls`. */
  readonly warmUp?: number
}

/** The median microseconds per call of `work`, once warm. Each sample pays for the garbage collection it causes. */
export const microsPerCall = async (
  { calls, samples, warmUp = calls }: Timing,
  work: (calls: number) => Promise<unknown>
): Promise<number> => {
  for (let i = 0; i < 3; i++) await work(warmUp)
  const times: Array<number> = []
  for (let i = 0; i < samples; i++) {
    await setImmediate()
    const start = performance.now()
    await work(calls)
    times.push((performance.now() - start) * 1000 / calls)
  }
  return median(times)
}

/** Counts tasks, and how many ran at once. */
export class Occupancy {
  running = 0
  peak = 0
  finished = 0

  readonly enter = (): void => {
    if (++this.running > this.peak) this.peak = this.running
  }

  readonly leave = (): void => {
    this.running--
    this.finished++
  }

  /** A task that holds its slot until `wait` is over. */
  around(wait: () => Promise<unknown>): () => Promise<void> {
    return async () => {
      this.enter()
      await wait()
      this.leave()
    }
  }
}
