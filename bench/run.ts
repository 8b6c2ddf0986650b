/**
 * node bench/run.ts [--quick] [suite…]
 *
 * Measures dist/ against its peers and prints Markdown. Exits with 1 when a check fails or, unless `--quick` is given,
 * a target is missed.
 */
import { existsSync, readdirSync } from "node:fs"
import { environment, table } from "./harness/report.ts"
import { runSuite } from "./harness/runner.ts"
import type { Suite } from "./harness/suite.ts"

const SUITES = readdirSync(new URL("suites", import.meta.url)).map((file) => file.replace(/\.ts$/, ""))

const quit = (message: string): never => {
  console.error(message)
  process.exit(2)
}

const has = (path: string) => existsSync(new URL(path, import.meta.url))

const quick = process.argv.includes("--quick")
const named = process.argv.slice(2).filter((argument) => argument !== "--quick")
const unknown = named.find((name) => !SUITES.includes(name))
if (unknown !== undefined) quit(`Unknown argument "${unknown}". Give --quick, or any of: ${SUITES.join(", ")}.`)
if (!has("../dist/index.js")) quit("There is no dist/. Run `npm run build` first.")
if (!has("node_modules")) quit("The peers are not installed. Run `npm ci --prefix bench` first.")
if (has("node_modules/effect")) quit("bench/node_modules holds a second copy of effect. Only the root's may be loaded.")

console.log(environment())
if (quick) console.log("\n**A quick run checks that the benchmark works. Its figures and verdicts mean nothing.**")

const start = performance.now()
const count = { met: 0, missed: 0, failed: 0 }
for (const name of named.length > 0 ? named : SUITES) {
  const { suite }: { suite: Suite } = await import(`./suites/${name}.ts`)
  console.log(`\n### ${suite.title}\n\n${suite.method}\n`)
  try {
    const { failed, rows } = await runSuite(name, suite, quick)
    console.log(table(rows))
    count.failed += failed
    for (const { target } of rows) if (target) count[target.met ? "met" : "missed"]++
  } catch (error) {
    console.log("FAILED: the suite could not run.")
    console.error(error)
    count.failed++
  }
}

const seconds = Math.round((performance.now() - start) / 1000)
console.log(`\n${count.met} targets met, ${count.missed} missed, ${count.failed} failures, in ${seconds} s.`)
if (count.failed > 0 || (count.missed > 0 && !quick)) process.exitCode = 1
