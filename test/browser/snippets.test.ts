import { spawnSync } from "node:child_process"
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { expect, it, onTestFinished } from "vitest"
import { initialValues, presets } from "../../examples/playground/presets.js"
import { snippetsOf } from "../../examples/playground/snippets.js"

const surroundings = `
import { Effect } from "effect"
import { Batch, Debounce, Limiter, Throttle } from "effect-limits"
import { createFetch } from "effect-limits/http"
import { limitClient } from "effect-limits/http/effect"
import { useBatcher, useDebouncer, useLimiter, useRateLimiter, useThrottler } from "effect-limits/react"
import { HttpClient } from "effect/http"
import { useMemo } from "react"
declare const id: number, work: Effect.Effect<void>, task: (ids: number | ReadonlyArray<number>) => Effect.Effect<void>
`

it("shows only code that compiles", { timeout: 120_000 }, () => {
  const uses = presets.map((preset) => snippetsOf(preset, initialValues)).map(({ effect, hook }) =>
    `void ((task: (ids: unknown) => Promise<void>) => {\n${hook}\n})\nEffect.gen(function*() {\n${effect}\n})\n`
  )
  // Inside the checkout, where its imports can be found.
  mkdirSync(".cache", { recursive: true })
  const folder = mkdtempSync(".cache/snippets-")
  onTestFinished(() => rmSync(folder, { recursive: true }))
  writeFileSync(`${folder}/all.ts`, surroundings + uses.join(""))
  const { stdout } = spawnSync(process.execPath, ["scripts/check-docs.ts", `${folder}/all.ts`], { encoding: "utf8" })
  expect(stdout).toMatch(/^1 samples checked, 0 errors/)
})
