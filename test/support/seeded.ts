import { Effect, type Scope } from "effect"
import { TestClock } from "effect/testing"
import * as fc from "fast-check"

/** A fixed seed and a quick run. `MODEL_SEED` and `MODEL_SCALE` turn the same tests into a long hunt. */
export const seeded = (runs: number): { seed: number; numRuns: number; includeErrorInReport: true } => ({
  seed: Number(process.env.MODEL_SEED ?? 1),
  numRuns: Math.ceil(runs * Number(process.env.MODEL_SCALE ?? 1)),
  includeErrorInReport: true
})

/** Runs a program in a scope and on a `TestClock` of its own. */
export const onTestClock = <A, E>(program: Effect.Effect<A, E, Scope.Scope>): Promise<A> =>
  Effect.runPromise(program.pipe(Effect.scoped, Effect.provide(TestClock.layer({ warningDelay: "1 hour" }))))

/** Checks a program for many generated inputs, and shrinks one that fails. */
export const forAll = <A, E>(
  inputs: fc.Arbitrary<A>,
  runs: number,
  program: (input: A) => Effect.Effect<void, E, Scope.Scope>
): Promise<void> => fc.assert(fc.property(inputs, (input) => onTestClock(program(input))), seeded(runs))
