import { readdirSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { expect, it } from "vitest"
import { entries, originals } from "./support.js"

const tests = readdirSync(import.meta.dirname).map((file) => readFileSync(join(import.meta.dirname, file), "utf8"))
const isCalled = (helper: string, name: string): boolean =>
  tests.some((test) => test.replace(/\(\s+/g, "(").includes(`${helper}("${name}"`))

it("every entry of the migration page is run by a test", () => {
  expect(entries.size).toBeGreaterThan(0)
  expect([...entries.keys()].filter((name) => !isCalled("after", name) && !isCalled("sideBySide", name))).toEqual([])
})

it("every entry that imports a package is compared with it", () => {
  const real = [...originals].filter(([, code]) => code.includes("import ")).map(([name]) => name)
  expect(real.length).toBeGreaterThan(0)
  expect(real.filter((name) => !isCalled("before", name) && !isCalled("sideBySide", name))).toEqual([])
})
