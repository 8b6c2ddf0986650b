import { describe } from "@effect/vitest"
import { Effect, Scheduler } from "effect"
import { TestClock } from "effect/testing"
import { conformance } from "./suite.js"

describe("in memory", () => conformance(Effect.succeed({ options: {}, advance: TestClock.adjust })))

// `limit` takes a shorter path on the scheduler that programs really use than on the TestClock's own.
describe("on the default scheduler", () =>
  conformance(Effect.succeed({ options: {}, advance: TestClock.adjust }), new Scheduler.MixedScheduler()))
