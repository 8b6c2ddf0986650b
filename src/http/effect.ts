/** Limits for Effect's `HttpClient` and HTTP server. Effect marks those modules unstable, and this entry follows them. */
export { type HttpClientOptions, limitClient } from "./client/httpClient.js"
export { addressKey } from "./server/address.js"
export { type HttpServerOptions, limitServer } from "./server/httpServer.js"
export { quotaOf, type RequestQuota } from "./server/quota.js"
