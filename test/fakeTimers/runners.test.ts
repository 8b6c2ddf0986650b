import { spawnSync } from "node:child_process"
import { describe, expect, it, vi } from "vitest"
import * as library from "../../src/promise/index.js"
import { defineCases } from "./cases.js"

describe("vitest", () => {
  defineCases(library, it, {
    install: () => vi.useFakeTimers(),
    uninstall: () => vi.useRealTimers(),
    advance: vi.advanceTimersByTime,
    runAll: vi.runAllTimers,
    discard: vi.clearAllTimers,
    setDate: vi.setSystemTime
  })

  it("leaves no timer, and mistakes no frozen date for fake timers", async () => {
    vi.setSystemTime(0)
    const limiter = library.createLimiter({ rate: "1/10ms" })
    expect(await Promise.all([1, 2].map((n) => limiter.run(() => n)))).toEqual([1, 2])
    vi.useRealTimers().useFakeTimers()
    const later = limiter.run(() => 3, { timeout: 500 })
    await vi.runAllTimersAsync()
    expect([await later, vi.getTimerCount()]).toEqual([3, 0])
    vi.useRealTimers()
  })
})

/** These load the built package. */
const node = (...args: Array<string>) => {
  const { status, stderr, stdout } = spawnSync(process.execPath, args, { encoding: "utf8", timeout: 100_000 })
  expect(status, stdout + stderr).toBe(0)
  return stdout + stderr
}

it.each([{}, { fakeTimers: { enableGlobally: true } }])("Jest, with %j", (config) => {
  const all = JSON.stringify({
    ...config,
    roots: ["test/fakeTimers"],
    testRegex: "jest.cases.js$",
    transform: {},
    testTimeout: 30_000
  })
  expect(node("--experimental-vm-modules", "node_modules/jest/bin/jest.js", "--config", all)).toContain("13 passed")
}, 120_000)

it("node:test", () => {
  expect(node("--test-reporter=tap", "test/fakeTimers/node.cases.js")).toContain("# pass 12")
}, 120_000)
