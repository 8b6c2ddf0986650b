import type { Page } from "playwright-core"
import { afterAll, afterEach, beforeAll, describe, expect, it, vi } from "vitest"
import { presets } from "../../examples/playground/presets.js"
import { findProgram } from "../support/programs.js"
import { startPlayground } from "./playground.js"

const program = findProgram("chromium", "chromium-browser", "google-chrome")

vi.setConfig({ testTimeout: 120_000, hookTimeout: 120_000 })

describe.skipIf(program === undefined)("the playground in Chromium", () => {
  let playground: Awaited<ReturnType<typeof startPlayground>>
  let page: Page
  const problems: Array<string> = []

  beforeAll(async () => void (playground = await startPlayground(program!)))
  afterAll(() => playground?.stop())
  afterEach(async () => {
    await page.close()
    expect(problems.splice(0)).toEqual([])
  })

  const open = async (path: string) => void (page = await playground.open(path, problems))
  const click = (name: string) => page.getByRole("button", { name, exact: true }).click()
  const slide = (label: string, value: number) => page.getByLabel(label).fill(String(value))
  const eventually = <T>(read: () => Promise<T>) => expect.poll(read, { timeout: 30_000 })
  const text = (selector: string) => eventually(() => page.locator(selector).innerText())
  /** The timeline's rows, counted by status. */
  const rows = () =>
    eventually(() =>
      page.locator("[data-status]").evaluateAll((all) => {
        const counts: Record<string, number> = {}
        for (const { dataset: { status } } of all) counts[status!] = (counts[status!] ?? 0) + 1
        return counts
      })
    )

  it("shows a burst waiting, running and refused, and obeys live options, pause and abort", async () => {
    await open("")
    await click("Semaphore")
    await slide("Queue capacity", 5)
    await click("Burst of 10")
    await rows().toEqual({ running: 3, waiting: 5, refused: 2 })
    await slide("Concurrency", 5)
    await rows().toEqual({ running: 5, waiting: 3, refused: 2 })
    await text("code").toBe("useLimiter({ concurrency: 5, queue: { capacity: 5 } })")
    await click("Pause")
    await page.clock.runFor(700)
    await rows().toEqual({ done: 5, waiting: 3, refused: 2 })
    await text("output").toBe("free slots 5")
    await click("Resume")
    await rows().toEqual({ done: 5, running: 3, refused: 2 })
    await click("Abort all")
    await rows().toEqual({ done: 5, aborted: 3, refused: 2 })
  })

  it.each([
    ["Sliding window", { running: 4, waiting: 6 }, { done: 4, running: 4, waiting: 2 }],
    ["Fixed window", { running: 4, waiting: 6 }, { done: 4, running: 4, waiting: 2 }],
    ["Token bucket", { running: 6, waiting: 4 }, { done: 8, running: 2 }],
    ["Spaced", { running: 1, waiting: 9 }, { done: 3, running: 2, waiting: 5 }],
    ["Throttle", { running: 1, waiting: 9 }, { done: 1, running: 1, waiting: 8 }],
    ["Debounce", { waiting: 10 }, { running: 1, waiting: 9 }],
    ["Batch", { running: 8, waiting: 2 }, { done: 8, running: 2 }],
    ["Refuse", { running: 4, refused: 6 }, { done: 4, refused: 6 }]
  ])("%s, at a burst and 1.2 s later", async (name, atFirst, later) => {
    await open("")
    await slide("Concurrency", 10)
    await click(name)
    await click("Burst of 10")
    await rows().toEqual(atFirst)
    await page.clock.runFor(1200)
    await rows().toEqual(later)
  })

  it("starts an urgent call first, and begins afresh with another limiter", async () => {
    await open("")
    await click("Burst of 10")
    await click("Urgent call")
    await page.clock.runFor(700)
    await eventually(() => page.locator("[data-call='11']").getAttribute("data-status")).toBe("running")
    await click("Debounce")
    await rows().toEqual({})
    await click("Burst of 10")
    await click("Flush")
    await page.clock.runFor(700)
    await rows().toEqual({ merged: 9, done: 1 })
  })

  it("shows the Effect code beside the hook's", async () => {
    await open("")
    await click("Debounce")
    await slide("Wait", 300)
    await text("code").toBe("useDebouncer(task, { wait: 300 })")
    await text("pre").toContain("yield* Debounce.make(task, { wait: 300 })")
    const [hook, effect] = await Promise.all(["code", "pre"].map((each) => page.locator(each).boundingBox()))
    expect(effect!.y).toBe(hook!.y)
  })

  it("finds a server's hidden rate, and follows it down and up", async () => {
    await open("")
    await click("Hidden rate")
    await text("output").toBe("no rate learnt")
    await click("Start sending")
    const count = async (name: string) => Number(await page.locator(`[data-count=${name}]`).innerText())
    for (const rate of [20, 10, 40]) {
      await slide("Server's rate", rate)
      await page.clock.runFor(20_000)
      const error = async () => Math.abs(parseFloat((await page.locator("output").innerText()).slice(7)) / rate - 1)
      await eventually(error).toBeLessThan(0.3)
    }
    expect(await count("refused")).toBeGreaterThan(0)
    expect(await count("refused")).toBeLessThan(await count("accepted") / 8)
    await click("Stop")
    await click("Semaphore")
    await page.clock.runFor(1000)
  })

  it("is readable at 375 px", async () => {
    /** Text that is cut off, or smaller than 11 px as drawn. */
    const unreadable = () =>
      page.locator("body :is(a, b, button, code, h1, h2, label, output, p, pre, span, text)").evaluateAll((all) =>
        all.filter((element) => {
          const scale = element instanceof SVGGraphicsElement ? element.getScreenCTM()!.a : 1
          const { left, right } = element.getBoundingClientRect()
          const spills = element instanceof HTMLElement && element.scrollWidth > element.clientWidth
          return spills || left < 0 || right > 375 || parseFloat(getComputedStyle(element).fontSize) * scale < 10.9
        }).map((element) => element.textContent)
      )
    const phone = { viewport: { width: 375, height: 667 } }
    page = await playground.open("", problems, phone)
    for (const { learns, name } of presets) {
      await click(name)
      await click(learns ? "Start sending" : "Burst of 10")
      await page.clock.runFor(1200)
      expect(await unreadable(), name).toEqual([])
    }
    await page.close()
    page = await playground.open("solid.html", problems, phone)
    expect(await unreadable()).toEqual([])
  })

  it("has a Solid page", async () => {
    await open("solid.html")
    await page.getByLabel("Text").pressSequentially("<b>hi")
    await text("#throttled").toBe("<")
    await text("#debounced").toBe("")
    await page.clock.runFor(900)
    await text("#throttled").toBe("<b>hi")
    await text("#debounced").toBe("<b>hi")

    for (let i = 0; i < 4; i++) await click("Send a code")
    await text("#message").toBe("Refused. Try again in 60 s.")
    await text("#remaining").toBe("0")
    await click("Add 5 jobs")
    await text("#pending").toBe("345")
    await click("Pause")
    await page.clock.runFor(61_000)
    await text("#sent").toBe("3")
    await text("#remaining").toBe("3")
    await text("#done").toBe("2")
    await click("Resume")
    await text("#pending").toBe("5")
  })
})
