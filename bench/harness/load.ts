/** A child process that sends requests over plain sockets, which costs far less than answering them. */
import assert from "node:assert/strict"
import { once } from "node:events"
import { connect } from "node:net"

/** What the parent asks for. It hears back when every request has been answered 200. */
export interface Load {
  readonly port: number
  readonly requests: number
  readonly connections: number
  readonly clients: number
}

let sent = 0

const send = async ({ clients, connections, port, requests }: Load): Promise<void> => {
  const last = sent + requests
  await Promise.all(Array.from({ length: connections }, () => {
    const socket = connect(port, "127.0.0.1").setEncoding("latin1").setNoDelay()
    const next = (): void => {
      if (sent === last) return void socket.end()
      const client = sent++ % clients
      socket.write(`GET / HTTP/1.1\r\nHost: bench\r\nX-Forwarded-For: 10.0.${client >> 8}.${client & 255}\r\n\r\n`)
    }
    let reply = ""
    socket.on("data", (text) => {
      if (!(reply += text).includes("\r\n\r\n")) return
      assert.ok(reply.startsWith("HTTP/1.1 200"), reply)
      if (!reply.endsWith("\r\n\r\nok")) return
      reply = ""
      next()
    })
    next()
    return once(socket, "close")
  }))
  assert.equal(sent, last)
}

process.on("message", (load: Load) => void send(load).then(() => process.send!("done")))
process.on("disconnect", () => process.exit())
