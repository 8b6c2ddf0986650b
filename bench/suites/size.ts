import assert from "node:assert/strict"
import { fileURLToPath } from "node:url"
import { gzipSync } from "node:zlib"
import { mapValues } from "../harness/caps.ts"
import { comparer, show } from "../harness/report.ts"
import type { Subject, Suite } from "../harness/suite.ts"

const BUNDLE = "createLimiter, bundled"
const FOREIGN = /(^|\/)(redis|ioredis|http|structured-headers|disk|react|solid|solid-js)(\/|\.js$)/i

const bundle: Subject = async () => {
  const { build } = await import("esbuild")
  const root = fileURLToPath(new URL("../..", import.meta.url))
  const { metafile, outputFiles: [output] } = await build({
    stdin: { contents: `export { createLimiter } from "effect-limits/promise"`, resolveDir: root },
    absWorkingDir: root,
    bundle: true,
    minify: true,
    format: "esm",
    platform: "browser",
    metafile: true,
    write: false
  })
  const { createLimiter } = await import(
    `data:text/javascript;base64,${Buffer.from(output.contents).toString("base64")}`
  )
  assert.equal(await createLimiter({ concurrency: 1, rate: "1/s" }).run(() => "ran"), "ran")
  const foreign = Object.entries(Object.values(metafile.outputs)[0].inputs)
    .filter(([path, { bytesInOutput }]) => bytesInOutput > 0 && FOREIGN.test(path))
  for (const [path] of foreign) console.error(`The bundle holds ${path}`)
  return { minified: output.contents.length, gzipped: gzipSync(output.contents).length, foreign: foreign.length }
}

const imports = {
  "import effect-limits/promise": "../../dist/promise/index.js",
  "import effect-limits": "../../dist/index.js",
  "import effect/Effect": "effect/Effect",
  "import p-limit": "p-limit",
  "import p-queue": "p-queue",
  "import bottleneck": "bottleneck"
}

const importing = (specifier: string): Subject => async () => {
  const start = performance.now()
  await import(specifier)
  return { millis: performance.now() - start }
}

export const suite: Suite = {
  title: "Size and import time",
  method:
    "The bundle is made by esbuild for browsers, holds its share of Effect, and is run once. Imports are timed in "
    + "a new process, unbundled.",
  rounds: 5,
  subjects: { [BUNDLE]: bundle, ...mapValues(imports, importing) },
  rows: (results) => {
    const [minified, gzipped, foreign] = ["minified", "gzipped", "foreign"].map((key) => results.median(BUNDLE, key))
    return [
      {
        subject: BUNDLE,
        result: `${show(gzipped / 1000, "kB")} gzipped, ${show(minified / 1000, "kB")} minified`,
        target: { text: "at most 45 kB gzipped", met: gzipped <= 45_000 }
      },
      {
        subject: "Redis, HTTP, disk or UI code in it",
        result: show(foreign, "modules"),
        target: { text: "none", met: foreign === 0 }
      },
      ...Object.keys(imports).map((name) => comparer(results, { figure: "millis", unit: "ms", better: "lower" })(name))
    ]
  }
}
