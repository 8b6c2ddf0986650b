import { Redis } from "ioredis"
import { afterAll, beforeAll, describe } from "vitest"
import { type RedisServer, startRedis } from "../../../examples/support/redisServer.js"
import { hasRedis } from "../../support/programs.js"

export const describeRedis = describe.skipIf(!hasRedis())

export const connect = (port: number): Redis =>
  new Redis({ host: "127.0.0.1", port, retryStrategy: () => 20, maxRetriesPerRequest: null }).on("error", () => {})

/** A server and a client for the tests of one `describe`. */
export const useRedis = () => {
  const redis = {} as { server: RedisServer; client: Redis }
  beforeAll(async () => {
    redis.server = await startRedis()
    redis.client = connect(redis.server.port)
  })
  afterAll(async () => {
    redis.client.disconnect()
    await redis.server.stop()
  })
  return redis
}

let names = 0

export const uniqueName = (): string => `limiter-${names++}`
