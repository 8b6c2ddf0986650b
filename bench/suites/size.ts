import assert from "node:assert/strict"
import { fileURLToPath } from "node:url"
import { gzipSync } from "node:zlib"
import { mapValues } from "../harness/caps.ts"
import { comparer, show } from "../harness/report.ts"
import type { Subject, Suite } from "../harness/suite.ts"

const FOREIGN = /(^|\/)(redis|ioredis|http|structured-headers|@noble|disk|react|solid|solid-js)(\/|\.js$)/i

const bundles = {
  "createLimiter": { from: "effect-limits/promise", most: 48 },
  "useDebouncedValue": { from: "effect-limits/react", most: 21 },
  "useDebouncedValue of TanStack Pacer": { from: "@tanstack/react-pacer", most: undefined }
}

const bundle = ({ from }: { from: string }, title: string): Subject => async () => {
  const { build } = await import("esbuild")
  const [name] = title.split(" ")
  const root = fileURLToPath(new URL(from.startsWith("effect-limits") ? "../.." : "..", import.meta.url))
  const { metafile, outputFiles: [output] } = await build({
    stdin: { contents: `export { ${name} } from "${from}"`, resolveDir: root },
    absWorkingDir: root,
    bundle: true,
    minify: true,
    format: "esm",
    platform: "browser",
    external: ["react", "react-dom"],
    metafile: true,
    write: false
  })
  const sizes = { minified: output.contents.length, gzipped: gzipSync(output.contents).length }
  if (name !== "createLimiter") return sizes
  const { createLimiter } = await import(
    `data:text/javascript;base64,${Buffer.from(output.contents).toString("base64")}`
  )
  assert.equal(await createLimiter({ concurrency: 1, rate: "1/s" }).run(() => "ran"), "ran")
  const foreign = Object.entries(Object.values(metafile.outputs)[0].inputs)
    .filter(([path, { bytesInOutput }]) => bytesInOutput > 0 && FOREIGN.test(path))
  for (const [path] of foreign) console.error(`The bundle holds ${path}`)
  return { ...sizes, foreign: foreign.length }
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
    "Bundles are made by esbuild for browsers, with their share of Effect and without React. Imports are timed in "
    + "a new process, unbundled.",
  rounds: 3,
  subjects: { ...mapValues(bundles, bundle), ...mapValues(imports, importing) },
  rows: (results) => {
    const foreign = results.median("createLimiter", "foreign")
    return [
      ...Object.entries(bundles).map(([subject, { most }]) => {
        const [minified, gzipped] = ["minified", "gzipped"].map((key) => results.median(subject, key) / 1000)
        const result = `${show(gzipped, "kB")} gzipped, ${show(minified, "kB")} minified`
        return { subject, result, ...most && { target: { text: `at most ${most} kB gzipped`, met: gzipped <= most } } }
      }),
      {
        subject: "Redis, HTTP, disk or UI code in createLimiter",
        result: show(foreign, "modules"),
        target: { text: "none", met: foreign === 0 }
      },
      ...Object.keys(imports).map((name) => comparer(results, { figure: "millis", unit: "ms", better: "lower" })(name))
    ]
  }
}
