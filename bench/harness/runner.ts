import { fork } from "node:child_process"
import { once } from "node:events"
import { median } from "./measure.ts"
import type { Figures, Results, Setup, Suite } from "./suite.ts"

const TIMEOUT = 180_000

/** Gives `undefined` for a subject that failed. Its own error has gone to stderr by then. */
const measure = async (name: string, subject: string, setup: Setup): Promise<Figures | undefined> => {
  const child = fork(new URL("child.ts", import.meta.url), [name, subject, JSON.stringify(setup)], {
    execArgv: ["--max-old-space-size=8192"],
    stdio: ["ignore", 2, 2, "ipc"],
    timeout: TIMEOUT
  })
  let figures: Figures | undefined
  child.on("message", (message) => figures = message as Figures)
  const [code, signal] = await once(child, "close")
  if (code === 0 && figures !== undefined) return figures
  console.error(`${name}: "${subject}" failed (${signal ?? `exit code ${code}`})`)
  return undefined
}

/** Runs one process at a time. Subjects take turns, in alternating order, so that drift of the machine favours none. */
export const runSuite = async (name: string, suite: Suite, quick: boolean) => {
  const subjects = Object.keys(suite.subjects)
  const measured = new Map(subjects.map((subject) => [subject, [] as Array<Figures>]))
  const failed = new Set<string>()
  const prepared = await suite.prepare?.()
  try {
    for (let round = 0; round < (quick ? 1 : suite.rounds); round++) {
      for (const subject of round % 2 === 0 ? subjects : subjects.toReversed()) {
        if (failed.has(subject)) continue
        const figures = await measure(name, subject, { quick, shared: prepared?.shared })
        if (figures === undefined) failed.add(subject)
        else measured.get(subject)!.push(figures)
      }
    }
  } finally {
    await prepared?.stop()
  }
  const all: Results["all"] = (subject, figure) =>
    failed.has(subject) ? [NaN] : measured.get(subject)!.map((figures) => figures[figure])
  return { rows: suite.rows({ all, median: (subject, figure) => median(all(subject, figure)) }), failed: failed.size }
}
