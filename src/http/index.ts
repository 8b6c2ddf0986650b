/** Limits for `fetch` and for `(req, res, next)` servers. It loads neither Effect's HTTP modules nor Node's. */
export * from "./client/index.js"
export * from "./server/index.js"
