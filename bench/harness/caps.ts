/** Each library's concurrency cap, called the way its own documentation shows. */
import { loadFacade } from "./library.ts"

export type Run = <A>(task: () => Promise<A>) => Promise<A>

/** Loads a library, and gives the function that makes one of its limiters. */
export type Cap = () => Promise<(concurrency: number) => Run>

const henrygd = (newQueue: (concurrency: number) => { add: Run }) => (concurrency: number): Run => {
  const queue = newQueue(concurrency)
  return (task) => queue.add(task)
}

export const caps: Readonly<Record<string, Cap>> = {
  "effect-limits": async () => {
    const { createLimiter } = await loadFacade()
    return (concurrency) => {
      const limiter = createLimiter({ concurrency })
      return (task) => limiter.run(task)
    }
  },
  "p-limit": async () => (await import("p-limit")).default,
  "p-queue": async () => {
    const { default: PQueue } = await import("p-queue")
    return (concurrency) => {
      const queue = new PQueue({ concurrency })
      return (task) => queue.add(task)
    }
  },
  "@henrygd/queue": async () => henrygd((await import("@henrygd/queue")).newQueue),
  "@henrygd/queue/async-storage": async () => henrygd((await import("@henrygd/queue/async-storage")).newQueue),
  "Bottleneck": async () => {
    const { default: Bottleneck } = await import("bottleneck")
    return (maxConcurrent) => {
      const limiter = new Bottleneck({ maxConcurrent })
      return (task) => limiter.schedule(task)
    }
  }
}

/** The same keys, with other values. */
export const mapValues = <A, B>(record: Readonly<Record<string, A>>, f: (value: A, key: string) => B) =>
  Object.fromEntries(Object.entries(record).map(([key, value]) => [key, f(value, key)]))
