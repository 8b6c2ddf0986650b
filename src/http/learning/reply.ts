/** The status and headers in what HTTP clients and SDKs give and throw. */
import { invalidOptions } from "../../internal/options/errors.js"
import type { HeadersInput } from "../headers/model.js"

/** The part of a response that tells of limits. The responses and errors of most SDKs have this shape. */
export interface Reply {
  readonly status: number
  readonly headers: HeadersInput
}

/** A response of fetch, axios, ky, got, undici, `node:http` or an SDK, or the error that one of them throws. */
export type AnyReply =
  | Reply
  | { readonly status: number; readonly headers: object }
  | { readonly statusCode?: number | undefined; readonly headers: object }
  | { readonly response: object | undefined }
  | Error

interface Parts {
  readonly status?: unknown
  readonly statusCode?: unknown
  readonly headers?: unknown
  readonly responseHeaders?: unknown
  readonly response?: Parts | null
}

const statusOf = (parts: Parts | null | undefined): unknown => parts?.status ?? parts?.statusCode

const headersOf = (parts: Parts): unknown => parts.headers ?? parts.responseHeaders

/** Fields by which an HTTP client's error differs from a mistake in the program. */
const errorFields = ["status", "statusCode", "response", "request", "code", "cause"]

/** Undefined for the error of a request that got no reply. Throws `InvalidOptions` for what is neither. */
export const replyOf = (given: AnyReply): Reply | undefined => {
  const outer = given as Parts | null | undefined
  const parts = [outer, outer?.response].find((each) => Number.isInteger(statusOf(each)) && headersOf(each!) != null)
  if (parts) return { status: statusOf(parts) as number, headers: headersOf(parts) as HeadersInput }
  const status = statusOf(outer)
  if (typeof (given as Error | undefined)?.message === "string" && errorFields.some((field) => field in given)) {
    return Number.isInteger(status) ? { status: status as number, headers: {} } : undefined
  }
  if (!Number.isInteger(status)) throw invalidOptions("reply.status", status, "an HTTP status code")
  throw invalidOptions("headers", headersOf(outer!), "a Headers, or a record of header values")
}
