import express from "express"
import { rateLimit } from "express-rate-limit"

export const modes = ["legacy", "draft-6", "draft-7", "draft-8"] as const

/** An app that allows 10 requests a second, states that in one form of headers, and counts its refusals. */
export const limitedApp = (mode: typeof modes[number]) => {
  const count = { refusals: 0 }
  const limit = rateLimit({
    windowMs: 1000,
    limit: 10,
    legacyHeaders: mode === "legacy",
    standardHeaders: mode !== "legacy" && mode,
    handler: (_, response) => {
      count.refusals++
      response.sendStatus(429)
    }
  })
  return { app: express().use(limit).use((_, response) => void response.send("ok")), count }
}
