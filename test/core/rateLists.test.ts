import { expect, it } from "vitest"
import { createLimiter } from "../../src/promise/index.js"

it.each([
  ["10/s;", [10]],
  ["10/s, ", [10]],
  ["\"15/s, 5,000/hour\"", [15, 5000]],
  ["15/S AND 5000/HOUR;\r", [15, 5000]]
])("reads a list of rates with quotes or a last separator: %j", (rate, limits) => {
  expect(createLimiter({ rate }).stats().rates.map(({ limit }) => limit)).toEqual(limits)
})
