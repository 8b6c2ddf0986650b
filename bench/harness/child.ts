/** Measures one subject and sends its figures to the parent. */
import type { Suite } from "./suite.ts"

const [name, subject, setup] = process.argv.slice(2)
const { suite }: { suite: Suite } = await import(`../suites/${name}.ts`)
// Some peers keep timers or sockets open.
process.send!(await suite.subjects[subject](JSON.parse(setup)), () => process.exit())
