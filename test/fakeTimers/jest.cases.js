import { jest, test } from "@jest/globals"
import * as library from "effect-limits/promise"
import { defineCases } from "./cases.js"

defineCases(library, test, {
  install: () => jest.useFakeTimers(),
  uninstall: () => jest.useRealTimers(),
  advance: (millis) => jest.advanceTimersByTime(millis),
  runAll: () => jest.runAllTimers(),
  discard: () => jest.clearAllTimers(),
  setDate: (time) => jest.setSystemTime(time)
})
