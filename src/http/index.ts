/** Limits for `fetch` and for `(req, res, next)` servers. It loads neither Effect's HTTP modules nor Node's. */
export { createFetch, type Fetch, type FetchOptions } from "./client/fetch.js"
export type { FetchRequest } from "./client/fetchRequest.js"
export { ResponseError } from "./client/policy.js"
export type { HeadersInput, Quota, RateLimitInfo } from "./headers/model.js"
export { readRateLimit } from "./headers/read.js"
export { applyFeedback, type Feedback, type FeedbackOptions, type Reply } from "./learning/feedback.js"
export type { NodeRequest, NodeResponse } from "./server/connection.js"
export { createMiddleware, type Middleware, type MiddlewareOptions } from "./server/node.js"
