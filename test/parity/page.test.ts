import { readdirSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { expect, it } from "vitest"
import { entries } from "./support.js"

it("every entry of the migration page is run by a test", () => {
  const tests = readdirSync(import.meta.dirname).map((file) => readFileSync(join(import.meta.dirname, file), "utf8"))
  expect(entries.size).toBeGreaterThan(0)
  expect([...entries.keys()].filter((name) => !tests.some((test) => test.includes(`after("${name}"`)))).toEqual([])
})
