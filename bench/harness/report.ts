import { readFileSync } from "node:fs"
import { arch, availableParallelism, cpus, loadavg, totalmem, type } from "node:os"
import type { Results, Row } from "./suite.ts"

/** Three significant digits. NaN stands for a subject that failed. */
export const show = (value: number, unit: string): string =>
  Number.isNaN(value) ? "FAILED" : `${value.toLocaleString("en-US", { maximumSignificantDigits: 3 })} ${unit}`

/** A figure that subjects are compared by. */
export interface Scale {
  readonly figure: string
  readonly unit: string
  readonly better: "lower" | "higher"
}

export const MICROS: Scale = { figure: "micros", unit: "µs", better: "lower" }

export interface Comparison {
  /** The ratio is to the best of these. */
  readonly against?: ReadonlyArray<string>
  /** The worst ratio that meets the target. */
  readonly target?: number | undefined
  readonly note?: string
}

/** Makes rows that give a subject's median, its range over the rounds, and its ratio to a peer. */
export const comparer =
  (results: Results, { better, figure, unit }: Scale) =>
  (subject: string, { against = [], note, target }: Comparison = {}): Row => {
    const values = results.all(subject, figure)
    const value = results.median(subject, figure)
    const range = [Math.min(...values), Math.max(...values)].map((end) => show(end, "").trim()).join(" to ")
    const result = `${show(value, unit)}${values.length > 1 ? ` (${range})` : ""}${note ? `, ${note}` : ""}`
    if (against.length === 0) return { subject, result }
    const peers = against.map((peer) => results.median(peer, figure))
    const best = better === "lower" ? Math.min(...peers) : Math.max(...peers)
    const ratio = value / best
    const row = { subject, result, ratio: show(ratio, `× ${against[peers.indexOf(best)]}`) }
    if (target === undefined) return row
    return better === "lower"
      ? { ...row, target: { text: `at most ${target} ×`, met: ratio <= target } }
      : { ...row, target: { text: `at least ${target} ×`, met: ratio >= target } }
  }

export const table = (rows: ReadonlyArray<Row>): string => {
  const header = ["Subject", "Result", "Ratio", "Target", "Verdict"]
  const body = rows.map(({ ratio = "", result, subject, target }) => [
    subject,
    result,
    ratio,
    target?.text ?? "",
    target === undefined ? "" : target.met ? "met" : "MISSED"
  ])
  const widths = header.map((title, i) => Math.max(title.length, ...body.map((cells) => cells[i].length)))
  return [header, widths.map((width) => "-".repeat(width)), ...body]
    .map((cells) => `| ${cells.map((cell, i) => cell.padEnd(widths[i])).join(" | ")} |`)
    .join("\n")
}

const manifest = (path: string) => JSON.parse(readFileSync(new URL(path, import.meta.url), "utf8"))

/** The hardware, and the version of everything measured. */
export const environment = (): string => {
  const packages = [
    ...["effect", "ioredis", "express", "express-rate-limit"].map((name) => `../../node_modules/${name}`),
    ...Object.keys(manifest("../package.json").devDependencies).map((name) => `../node_modules/${name}`)
  ].map((folder) => manifest(`${folder}/package.json`))
  return `${cpus()[0]?.model ?? "Unknown CPU"}, ${availableParallelism()} cores, ${
    Math.round(totalmem() / 2 ** 30)
  } GiB, `
    + `${type()} ${arch()}, load average ${loadavg()[0].toFixed(1)} at the start. Node ${process.versions.node}, `
    + `${packages.map(({ name, version }) => `${name} ${version}`).join(", ")}.`
}
