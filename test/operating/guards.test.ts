import { expect, it } from "vitest"
import { createGuard, quotaOf } from "../../src/http/index.js"
import { all, any, createKeyed } from "../../src/promise/index.js"
import { onBench } from "../support/promises.js"

it(
  "a global limit beside a pool shows in the headers and in quotaOf",
  onBench(async ({ clock, limiter }) => {
    const pool = any(["a", "b"].map((name) => limiter({ name, rate: "30/minute" })))
    const within = all([pool, limiter({ name: "global", rate: "2/minute" })])
    const guard = createGuard(createKeyed({ clock, rate: "10/minute" }), { within })
    const request = new Request("http://a.test/")
    const response = await guard(request, () => Response.json(quotaOf(request)), "192.0.2.1")
    expect(response.headers.get("ratelimit")).toBe(`"default";r=9;t=60, "a";r=29;t=60, "global";r=1;t=60`)
    expect(await response.json()).toMatchObject({ limit: 2, remaining: 1 })
  })
)
