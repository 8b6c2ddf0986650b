export type { Storage } from "../internal/memo/model.js"
export type { Done, Failed, Progress, Settled, Skipped } from "../internal/pipeline/model.js"
export type { State as WorkQueueState } from "../internal/workQueue/model.js"
export { memoize, type Memoized, type MemoizeOptions } from "./memoize.js"
export { pipeline, type PipelineOptions } from "./pipeline.js"
export type { MapOptions } from "./types.js"
export {
  createWorkQueue,
  type ItemOptions,
  type WorkQueue,
  type WorkQueueOptions,
  type WorkQueueUpdate
} from "./workQueue.js"
