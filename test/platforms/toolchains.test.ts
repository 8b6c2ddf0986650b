import { readFileSync } from "node:fs"
import { join } from "node:path"
import ts from "typescript"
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

it.each(["node", "@cloudflare/workers-types"])("needs no DOM lib beside the types of %s", (types) => {
  const library = join(project, "node_modules/effect-limits")
  const exports: Record<string, { types?: string }> =
    JSON.parse(readFileSync(join(library, "package.json"), "utf8")).exports
  const entries = Object.values(exports).flatMap(({ types }) =>
    !types || /react|solid/.test(types) ? [] : join(library, types)
  )
  const { options } = ts.convertCompilerOptionsFromJson({
    module: "nodenext",
    lib: ["ES2022"],
    types: [types],
    strict: true
  }, project)
  const host = { ...ts.createCompilerHost(options), getCurrentDirectory: () => project }
  const program = ts.createProgram([join(project, "types.ts"), ...entries], options, host)
  const files = program.getSourceFiles()
  expect(files.filter(({ fileName }) => fileName.includes("lib.dom"))).toEqual([])
  // The library's declarations are checked too: under skipLibCheck a missing type would silently be `any`.
  const ours = files.filter(({ fileName }) => /project\/(types\.ts|node_modules\/effect-limits\/)/.test(fileName))
  expect(ours.length).toBeGreaterThan(entries.length)
  const errors = ours.flatMap((file) => program.getSemanticDiagnostics(file)).map((each) =>
    ts.formatDiagnostic(each, host)
  )
  expect(errors).toEqual([])
})
