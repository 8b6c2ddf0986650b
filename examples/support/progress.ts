const WIDTH = 20

/** One line of progress: redrawn in place on a terminal, and only ever appended to in a pipe or a log. */
export const progressBar = (label: string, total: number) => {
  const out = process.stdout
  let done = 0
  let drawn = 0
  out.write(`${label} [`)
  return {
    /** `note` follows the count on a terminal. */
    advance(note = ""): void {
      const filled = Math.floor(++done / total * WIDTH)
      if (out.isTTY) out.write(`\r\x1b[K${label} [${"#".repeat(filled).padEnd(WIDTH)}] ${done}/${total} ${note}`)
      else if (filled > drawn) out.write("#".repeat(filled - drawn))
      drawn = filled
    },
    finish(summary: string): void {
      out.write(out.isTTY ? `\r\x1b[K${label} [${"#".repeat(drawn)}] ${summary}\n` : `] ${summary}\n`)
    }
  }
}
