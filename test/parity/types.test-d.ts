import { expectTypeOf } from "vitest"
import { createLimiter } from "../../src/promise/index.js"

// Tasks that are collected and started later keep their tuple type.
const executor = createLimiter({ paused: true })
const tasks = [executor.run(async () => "Ada"), executor.run(() => 36)] as const
expectTypeOf(Promise.all(tasks)).toEqualTypeOf<Promise<[string, number]>>()
expectTypeOf(Promise.allSettled(tasks))
  .toEqualTypeOf<Promise<[PromiseSettledResult<string>, PromiseSettledResult<number>]>>()
