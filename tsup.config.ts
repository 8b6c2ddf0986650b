import { defineConfig } from "tsup"

export default defineConfig({
  entry: ["src/**/*.ts"],
  format: "esm",
  target: "es2022",
  // One file per module: bundling turns `export * as X` into getter objects that cannot be tree-shaken.
  bundle: false,
  removeNodeProtocol: false,
  silent: true
})
