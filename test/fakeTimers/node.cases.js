import * as library from "effect-limits/promise"
import { mock, test } from "node:test"
import { defineCases } from "./cases.js"

defineCases(library, test, {
  install: () => mock.timers.enable(),
  uninstall: () => mock.timers.reset(),
  advance: (millis) => mock.timers.tick(millis),
  runAll: () => mock.timers.runAll(),
  discard() {
    mock.timers.reset()
    mock.timers.enable()
  }
})

test("timers that are faked without a clock", (context) => {
  context.mock.timers.enable({ apis: ["setTimeout"] })
  const limiter = library.createLimiter({ rate: "1/min" })
  let runs = 0
  for (let i = 0; i < 3; i++) limiter.run(() => runs++)
  context.mock.timers.tick(60_000)
  context.assert.equal(runs, 2)
  context.mock.timers.tick(60_000)
  context.assert.equal(runs, 3)
})
