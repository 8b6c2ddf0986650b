/** Serves the playground on loopback, from the library's source. Each reload bundles anew. `PORT` picks the port. */
import { transform } from "@solidjs/compiler"
import { context, type Plugin } from "esbuild"
import { readFile } from "node:fs/promises"

/** Solid's JSX needs its own compiler; esbuild's is for React. */
const solid: Plugin = {
  name: "solid",
  setup: (build) =>
    build.onLoad({ filter: /[\\/]solid\.tsx$/ }, async ({ path }) => ({
      contents: transform(await readFile(path, "utf8"), { filename: path }).code,
      loader: "ts"
    }))
}

const { PORT } = process.env
if (PORT && !(/^\d+$/.test(PORT) && Number(PORT) < 65_536)) {
  console.error(`Invalid PORT: got "${PORT}", expected a number from 0 to 65535`)
  process.exit(1)
}

const bundler = await context({
  absWorkingDir: import.meta.dirname,
  entryPoints: ["react.tsx", "solid.tsx"],
  outdir: "public/js",
  write: false,
  bundle: true,
  format: "esm",
  sourcemap: true,
  plugins: [solid]
})
await bundler.rebuild()
const { port } = await bundler.serve({ host: "127.0.0.1", servedir: "public", ...(PORT && { port: Number(PORT) }) })
console.log(`Playground: http://127.0.0.1:${port}/`)
