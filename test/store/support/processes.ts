import { spawn } from "node:child_process"
import { once } from "node:events"
import { onTestFinished } from "vitest"

/** Starts `worker.ts`. `done` gives its lines once it has ended by itself, or been killed. */
export const startWorker = (job: object) => {
  const child = spawn(process.execPath, ["test/store/support/worker.ts", JSON.stringify(job)], {
    stdio: ["ignore", "pipe", "inherit"]
  })
  onTestFinished(() => void child.kill("SIGKILL"))
  const worker = { child, output: "" }
  child.stdout.on("data", (chunk) => worker.output += chunk)
  const done = once(child, "close").then(([code, signal]) => ({
    ending: signal ?? code,
    lines: worker.output.split("\n").filter(Boolean)
  }))
  return Object.assign(worker, { done })
}

/** The milliseconds of one kind of event, in order. */
export const timesOf = (kind: "start" | "end", lines: Array<string>): Array<number> =>
  lines.filter((line) => line.startsWith(`${kind} `)).map((line) => Number(line.split(" ")[2]) / 1e6).sort((a, b) =>
    a - b
  )
