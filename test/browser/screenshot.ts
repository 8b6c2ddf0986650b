/** Retakes the picture in the docs: `node test/browser/screenshot.ts docs/playground.png`. No test runs this. */
import { findProgram } from "../support/programs.ts"
import { startPlayground } from "./playground.ts"

const path = process.argv[2]
const program = findProgram("chromium", "chromium-browser", "google-chrome")
if (path === undefined || program === undefined) throw new Error("Needs Chromium, and the path of the PNG to write")

const playground = await startPlayground(program)
try {
  const page = await playground.open("", [], { deviceScaleFactor: 1.5 })
  const steps = [["Burst of 10", 900], ["Urgent call", 300], ["Burst of 10", 200], ["Burst of 10", 3000]] as const
  for (const [name, millis] of steps) {
    await page.getByRole("button", { name }).click()
    await page.clock.runFor(millis)
  }
  await page.screenshot({ path, fullPage: true })
} finally {
  await playground.stop()
}
