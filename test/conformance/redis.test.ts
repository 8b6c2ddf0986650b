import { Effect } from "effect"
import { describeRedis, uniqueName, useRedis } from "../redis/support/server.js"
import { virtualFleet } from "../redis/support/virtual.js"
import { conformance } from "./suite.js"

describeRedis("on Redis", () => {
  const redis = useRedis()
  conformance(Effect.gen(function*() {
    const { advance, process } = yield* virtualFleet(redis.client)
    return { advance, options: { name: uniqueName(), store: process().store } }
  }))
})
