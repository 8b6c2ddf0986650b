export { type Check, type CheckOptions, createCheck, type Refusal } from "./check.js"
export type { NodeRequest, NodeResponse } from "./connection.js"
export { createGuard, type Guard, type GuardOptions } from "./guard.js"
export { createMiddleware, type Middleware, type MiddlewareOptions } from "./node.js"
