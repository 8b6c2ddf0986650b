/** Frameworks whose handlers answer by throwing. */
import { hasProperty, isFunction } from "effect/Predicate"

/** Next.js marks its errors with a digest. The URL in that of a redirect may hold semicolons. */
const statusOfDigest = (digest: string): number | undefined => {
  const [code, ...rest] = digest.split(";")
  if (code === "NEXT_NOT_FOUND") return 404
  if (code === "NEXT_HTTP_ERROR_FALLBACK") return Number(rest[0])
  if (code !== "NEXT_REDIRECT") return undefined
  // Older versions end in whether the redirect is permanent, or in its URL.
  return Number(/;(30\d);?$/.exec(digest)?.[1] ?? (rest.at(-1) === "true" ? 308 : 307))
}

/** A `status` alone does not do: an API client's error has that of another server, and ends as a 500 here. */
const isAnswer = (thrown: object): boolean =>
  // Hono's `HTTPException`.
  (hasProperty(thrown, "getResponse") && isFunction(thrown.getResponse))
  // A `Response`, or SvelteKit's `error()` and `redirect()`.
  || (!(thrown instanceof Error) && ("body" in thrown || "location" in thrown))

/** The status that a framework will send for what a handler threw, unless that is a failure. */
export const thrownStatus = (thrown: unknown): number | undefined => {
  const status = hasProperty(thrown, "digest") && typeof thrown.digest === "string"
    ? statusOfDigest(thrown.digest)
    : hasProperty(thrown, "status") && isAnswer(thrown)
    ? thrown.status
    : undefined
  return typeof status === "number" && status >= 200 && status < 600 ? status : undefined
}
