import express from "express"
import { describe, expect, it } from "vitest"
import { addressKey as effectAddressKey } from "../../src/http/effect.js"
import { addressKey, createGuard, createMiddleware } from "../../src/http/index.js"
import { createKeyed } from "../../src/promise/index.js"
import { ask, frameworks } from "./frameworks.js"
import { serve } from "./support.js"

const from = (address: string) => ({ headers: { "X-Forwarded-For": address } })

/** The ways in which each client may be written. */
const clients: Record<string, Array<string>> = {
  "192.0.2.33": [
    "192.0.2.33",
    "192.0.2.33:50001",
    "[::ffff:192.0.2.33]:443",
    "::ffff:0:192.0.2.33",
    "::192.0.2.33",
    "64:ff9b::192.0.2.33",
    "64:FF9B::c000:221",
    "2002:c000:221::1",
    "2002:c000:221:ff00::2",
    "2001:0:4136:e378:8000:63bf:3fff:fdde"
  ],
  "192.0.2.34": ["64:ff9b::192.0.2.34", "::c000:222", "2001:0:4136:e378:8000:63bf:3fff:fddd"],
  "64:ff9b:1::c000:221/128": ["64:ff9b:1::192.0.2.33"],
  "2001:db8::/56": [
    "2001:db8::1",
    "[2001:db8:0:ff::2]:50001",
    "2001:db8::3:50001",
    "2001:db8:0:0:1:2:3:4:443",
    "2001:db8::5efe:192.0.2.33",
    "2001:db8::ffff:192.0.2.33"
  ],
  "::/56": ["::1"]
}

const noAddresses = ["unknown", "", "_hidden", "192.0.2.1,", "192.0.2.256", "[", "::1::", "%", "unix:"]

it.each(Object.entries(clients))("addressKey gives %s", (key, spellings) => {
  expect(spellings.map((address) => addressKey(address))).toEqual(spellings.map(() => key))
})

it("addressKey takes a prefix, and is in both entries", () => {
  expect([addressKey("2001:db8:1:2::3", 48), effectAddressKey("2001:db8:1:2::3", "64"), addressKey("192.0.2.1", 8)])
    .toEqual(["2001:db8:1::/48", "2001:db8:1:2::/64", "192.0.2.1"])
})

it.each([undefined, null, ...noAddresses])("addressKey of %j is unknown", (text) => {
  expect(addressKey(text)).toBe("unknown")
})

it("addressKey names a bad argument", () => {
  expect(() => addressKey({ port: 1 } as never)).toThrow(`Invalid address: got {"port":1}, expected text`)
  expect(() => addressKey("192.0.2.1", 0)).toThrow("Invalid ipv6Prefix: got 0, expected a whole number from 1 to 128")
})

describe.each(Object.entries(frameworks))("%s behind a proxy", (_, makeServer) => {
  it("gives each client one key, and the proxy's to what is no address", async () => {
    const keyed = createKeyed({ rate: "100/hour" })
    const url = await makeServer(keyed, { trustProxies: 1 })
    const expected = Object.entries({ ...clients, "127.0.0.1": noAddresses })
    for (const address of expected.flatMap(([, each]) => each)) expect((await ask(url, from(address))).status).toBe(200)
    expect(Object.fromEntries(keyed.keys().map((key) => [key, keyed.get(key).stats().totals.started])))
      .toEqual(Object.fromEntries(expected.map(([key, each]) => [key, each.length])))
  })
})

it.each([{}, { key: (_: Request, address?: string) => address }])(
  "a guard without a socket counts a header that names nobody as unknown",
  async (options) => {
    const keyed = createKeyed({ rate: "100/hour" })
    const guard = createGuard(keyed, { ...options, trustProxies: 1 })
    for (const text of noAddresses) await guard(new Request("https://a.test/", from(text)), () => new Response())
    expect([keyed.keys(), keyed.get("unknown").stats().totals.started]).toEqual([["unknown"], noAddresses.length])
  }
)

it("addressKey makes one key of Express's request.ip", async () => {
  const keyed = createKeyed({ rate: "100/hour" })
  const limit = createMiddleware<express.Request>(keyed, { key: (request) => addressKey(request.ip) })
  const url = await serve(express().set("trust proxy", 1).use(limit, (_, response) => void response.end()))
  for (const address of [...Object.values(clients).flat(), "nobody"]) await ask(url, from(address))
  expect(keyed.keys().sort()).toEqual([...Object.keys(clients), "unknown"].sort())
})

it("addressKey gives a key back as it is", () => {
  const keys = ["192.0.2.1", "2001:db8:0:1200::/56", "2001:db8:1:2::/64", "unknown"]
  expect(keys.map((key) => addressKey(key))).toEqual(keys)
})
