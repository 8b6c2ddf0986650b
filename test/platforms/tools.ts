import { execFile } from "node:child_process"
import { join } from "node:path"
import { promisify } from "node:util"

/** A file of the tools that this folder's package.json installs. */
export const tool = (path: string): string => join(import.meta.dirname, "node_modules", path)

export const nodes = { 20: tool(".bin/node"), 24: process.execPath }

/** No tool may call home. */
const quiet = { DENO_NO_UPDATE_CHECK: "1", DO_NOT_TRACK: "1", NO_COLOR: "1" }

/** Runs a program, and gives all that it printed. Rejects with that if it fails. */
export const run = (cwd: string, command: string, ...args: Array<string>): Promise<string> =>
  promisify(execFile)(command, args, { cwd, env: { ...process.env, ...quiet }, timeout: 170_000 }).then(
    ({ stderr, stdout }) => stdout + stderr,
    ({ message, stdout }) => Promise.reject(new Error(`${message}\n${stdout}`))
  )
