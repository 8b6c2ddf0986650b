export type { NodeRequest, NodeResponse } from "./connection.js"
export { createMiddleware, type Middleware, type MiddlewareOptions } from "./node.js"
