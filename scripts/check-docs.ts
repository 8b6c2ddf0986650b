/**
 * Type-checks the examples and every `ts` or `tsx` block in the README and docs/, each as a module of its own, against
 * the source. Arguments narrow it to some files: `node scripts/check-docs.ts docs/http.md`.
 */
import { globSync, readFileSync } from "node:fs"
import { resolve } from "node:path"
import ts from "typescript"

const files = process.argv.length > 2 ? process.argv.slice(2) : globSync(["README.md", "docs/*.md", "examples/*.ts"])

/** Padded with blank lines, so that an error's line number is the page's own. */
const samples = new Map<string, string>()
for (const page of files.filter((file) => file.endsWith(".md"))) {
  const text = readFileSync(page, "utf8")
  for (const { 1: extension, 2: code, index } of text.matchAll(/^```(tsx?)\n(.*?)^```/gms)) {
    const line = text.slice(0, index).split("\n").length
    // A block that begins with a file's name can be imported by the page's other blocks.
    const name = /^\/\/ ([\w.]+\.ts)\n/.exec(code)?.[1]
    samples.set(
      resolve(name ? `docs/${name}` : `${page}.${line}.${extension}`),
      `${"\n".repeat(line)}${code}\nexport {}`
    )
  }
}

const entries: Record<string, { types?: string }> = JSON.parse(readFileSync("package.json", "utf8")).exports
const paths = Object.fromEntries(
  Object.entries(entries).flatMap(([entry, { types }]) =>
    types ? [[`effect-limits${entry.slice(1)}`, [resolve(types.replace("dist", "src").replace(".d.ts", ".ts"))]]] : []
  )
)
const { config } = ts.readConfigFile("tsconfig.json", ts.sys.readFile)
const options = {
  ...ts.parseJsonConfigFileContent(config, ts.sys, ".").options,
  paths,
  allowImportingTsExtensions: true
}

const host = ts.createCompilerHost(options)
host.readFile = (file) => samples.get(file) ?? ts.sys.readFile(file)
host.fileExists = (file) => samples.has(file) || ts.sys.fileExists(file)

const roots = [...samples.keys(), ...files.filter((file) => !file.endsWith(".md")).map((file) => resolve(file))]
const program = ts.createProgram(roots, options, host)
const problems = roots.flatMap((root) => ts.getPreEmitDiagnostics(program, program.getSourceFile(root)))
console.log(ts.formatDiagnostics(problems, host) + `${roots.length} samples checked, ${problems.length} errors`)
process.exitCode = problems.length > 0 || roots.length === 0 ? 1 : 0
