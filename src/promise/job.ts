import type { Abortable } from "../internal/engine/abort.js"
import type { Job } from "../internal/pipeline/job.js"
import type { Owner, Task } from "./call.js"
import { launch } from "./launch.js"
import type { Plan } from "./plan.js"

/** Runs the task of a pipeline's or work queue's item, and keeps its job informed. */
export const launchJob = (owner: Owner, plan: Plan, task: Task, job: Job): Abortable =>
  launch(owner, plan, (context) => {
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
