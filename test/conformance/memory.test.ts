import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { conformance } from "./suite.js"

conformance(Effect.succeed({ options: {}, advance: TestClock.adjust }))
