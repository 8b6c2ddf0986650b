import type { Abortable } from "../internal/abort.js"
import type { Job } from "../internal/pipeline/job.js"
import { type AsyncContext, runIn } from "./asyncContext.js"
import type { Owner, Task } from "./call.js"
import { launch } from "./launch.js"
import type { Plan } from "./run.js"

/**
 * Runs the task of a pipeline's or work queue's item, and keeps its job informed. An item may be handed over from
 * wherever another one happened to start, so it brings its caller's context along.
 */
export const launchJob = (
  owner: Owner,
  plan: Plan,
  task: Task,
  job: Job,
  caller: AsyncContext | undefined
): Abortable => {
  let call!: Abortable
  const start = (): void => {
    call = launch(owner, plan, (context) => {
      try {
        return job.begin() ? task(context) : undefined
      } catch (error) {
        // Waiting for the rejection would let the items behind it start first.
        if (!plan.retry) job.end(false, error)
        throw error
      } finally {
        job.begun()
      }
    }, job.end)
  }
  runIn(caller, start)
  return call
}
