import { readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, inject, it } from "vitest"
import { nodes, run, tool } from "./tools.ts"

const project = inject("project")

const tsc = (...args: Array<string>) => run(project, nodes[24], tool("typescript/bin/tsc"), ...args)

it.each(
  [
    ["as ES modules", 20, "esm", ["--experimental-vm-modules"], 2],
    ["as CommonJS", 24, "require", ["--experimental-vm-modules"], 2],
    ["as CommonJS with a transform", 20, "transform", [], 1]
  ] as const
)("Jest runs tests %s on Node %i", async (_, node, config, flags, tests) => {
  const jest = [tool("jest/bin/jest.js"), "--runInBand", "--cacheDirectory=cache", `--config=${config}.config.json`]
  const output = await run(join(project, "jest"), nodes[node], ...flags, ...jest, tests === 1 ? "promise" : "spec")
  expect(output).toContain(`${tests} passed, ${tests} total`)
})

describe("a CommonJS project", () => {
  it("compiles and runs a NestJS application", async () => {
    await tsc("-p", "nest")
    for (const node of Object.values(nodes)) {
      expect(await run(project, node, "nest/dist/main.js")).toBe("function 1 1 1\n")
    }
  })

  it("has the types of the Promise API under the node10 resolution", async () => {
    await tsc("-p", "nest/tsconfig.legacy.json")
    expect(await run(project, nodes[20], "nest/legacy/legacy.js")).toBe("ran\n")
  })
})

it.each(["node", "@cloudflare/workers-types"])("needs no DOM lib beside the types of %s", async (types) => {
  const { exports } = JSON.parse(readFileSync(join(project, "node_modules/effect-limits/package.json"), "utf8"))
  const entries = Object.keys(exports).filter((entry) => !/json|react|solid/.test(entry))
  const imports = entries.map((entry) => `import "effect-limits${entry.slice(1)}"\n`)
  writeFileSync(join(project, "types/entries.ts"), imports.join(""))
  // Declarations are checked too. Effect's own name a type of the DOM, which is why the docs ask for skipLibCheck.
  const output = await tsc("-p", "types", "--types", types, "--listFiles").catch(({ message }: Error) => message)
  expect(output).toContain("effect-limits/dist/http/effect.d.ts")
  expect(output).not.toContain("lib.dom.d.ts")
  const errors = output.split("\n").filter((line) => /error TS/.test(line) && !line.startsWith("node_modules/effect/"))
  // The one gap that the docs name.
  expect(errors.filter((line) => !/http\/client\/.*'(RequestInfo|BodyInit)'/.test(line))).toEqual([])
})
