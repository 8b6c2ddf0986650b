import { build } from "esbuild"
import { resolve } from "node:path"
import ts from "typescript"
import { expect, it } from "vitest"

/** Every module that loading an entry loads, used or not. */
const modulesOf = async (entry: string): Promise<Array<string>> => {
  const { metafile } = await build({
    entryPoints: [entry],
    bundle: true,
    preserveSymlinks: true,
    write: false,
    metafile: true,
    platform: "node",
    format: "esm",
    logLevel: "silent"
  })
  return Object.values(metafile.inputs).flatMap(({ imports }) =>
    imports.map(({ external, path }) => external ? `builtin:${path}` : path)
  )
}

const isEffectHttp = (path: string) => /effect\/dist\/http/.test(path)

it("effect-limits/http loads neither Effect's HTTP modules nor any of Node's", async () => {
  const modules = await modulesOf("src/http/index.ts")
  expect(modules).toContain("node_modules/effect/dist/Effect.js")
  expect(modules.filter((path) => isEffectHttp(path) || /^builtin:(?!<runtime>)/.test(path))).toEqual([])
})

it("effect-limits/http/effect is where Effect's HTTP modules are", async () => {
  expect((await modulesOf("src/http/effect.ts")).some(isEffectHttp)).toBe(true)
})

it("effect-limits/http has types that need no DOM lib", { timeout: 120_000 }, () => {
  const entry = resolve("dist/http/index.d.ts")
  const program = ts.createProgram([entry], {
    lib: ["lib.es2023.d.ts"],
    types: ["node"],
    module: ts.ModuleKind.NodeNext,
    strict: true
  })
  const ours = program.getSourceFiles().filter(({ fileName }) => resolve(fileName).startsWith(resolve("dist")))
  const errors = ours.flatMap((file) => program.getSemanticDiagnostics(file))
  expect([ours.length > 0, errors.map(({ messageText }) => messageText)]).toEqual([true, []])
})
