import { build } from "esbuild"
import { readFileSync } from "node:fs"
import { expect, it } from "vitest"

const manifest: { exports: Record<string, { default?: string }> } = JSON.parse(readFileSync("package.json", "utf8"))
const entries = Object.values(manifest.exports).flatMap((entry) =>
  entry.default?.replace("./dist", "src").replace(/js$/, "ts") ?? []
)

/** Modules of Effect that load Schema themselves, by the entries that cannot do without them. */
const unavoidable: Record<string, string> = {
  "src/http/effect.ts": "effect/dist/http/",
  "src/redis/effect.ts": "effect/dist/persistence/",
  "src/store/effect.ts": "effect/dist/sql/"
}

it("only LimiterSchema loads Schema", async () => {
  const { metafile: { inputs } } = await build({
    entryPoints: entries,
    outdir: "unwritten",
    bundle: true,
    splitting: true,
    write: false,
    metafile: true,
    platform: "node",
    format: "esm",
    logLevel: "silent"
  })
  const loadsSchema = (entry: string): boolean => {
    const loaded = new Set([entry])
    for (const file of loaded) {
      if (entry in unavoidable && file.includes(unavoidable[entry])) continue
      for (const { path } of inputs[file]?.imports ?? []) loaded.add(path)
    }
    return [...loaded].some((file) => /effect\/dist\/Schema\w*\.js$/.test(file))
  }
  expect(entries.filter(loadsSchema)).toEqual(["src/LimiterSchema.ts"])
})
