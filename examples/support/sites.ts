/** Small web sites on loopback that keep a record of how hard they were hit. */
import { once } from "node:events"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { setTimeout as sleep } from "node:timers/promises"

export interface Site {
  readonly origin: string
  /** When each request arrived, in milliseconds. */
  readonly arrivals: Array<number>
  /** The most requests it served at once. */
  peak: number
}

/** Page n links to its children in a binary tree, and to the next site. The last page also has a broken link. */
export const startSites = async (count: number, pages: number) => {
  const sites: Array<Site> = []
  const overall = { open: 0, peak: 0 }
  const servers = Array.from({ length: count }, (_, index) => {
    let open = 0
    return createServer(async (request, response) => {
      const site = sites[index]
      site.arrivals.push(performance.now())
      site.peak = Math.max(site.peak, ++open)
      overall.peak = Math.max(overall.peak, ++overall.open)
      await sleep(20)
      open--
      overall.open--
      const page = Number(request.url?.slice(1))
      if (!(page >= 1 && page <= pages)) return void response.writeHead(404).end()
      const links = [2 * page, 2 * page + 1].filter((child) => child <= pages).map((child) => `/${child}`)
      links.push(`${sites[(index + 1) % count].origin}/1`, page === pages ? "/gone" : "/1")
      response.writeHead(200, { "content-type": "text/html" })
      response.end(links.map((link) => `<a href="${link}">link</a>`).join("\n"))
    })
  })
  for (const server of servers) {
    await once(server.listen(0, "127.0.0.1"), "listening")
    sites.push({ origin: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, arrivals: [], peak: 0 })
  }
  const stop = (): void => servers.forEach((server) => server.close().closeAllConnections())
  return { sites, overall, stop }
}
