import type { NodeRequest, NodeResponse } from "./connection.js"

/**
 * Koa's `onerror` removes every header before it answers. This keeps the given ones. Koa's own way, `error.headers`,
 * would miss errors from further out, and would carry one client's counts to the next on an error that is shared.
 */
export const keepThroughErrors = (
  context: NodeRequest & { onerror?: (error: unknown) => void },
  response: NodeResponse & { removeHeader?: (name: string) => void },
  headers: Record<string, string>
): void => {
  const { onerror } = context
  if (typeof onerror !== "function") return
  context.onerror = (error) => {
    const { removeHeader } = response
    response.removeHeader = (name) => {
      if (!Object.keys(headers).some((kept) => kept.toLowerCase() === name)) removeHeader?.call(response, name)
    }
    try {
      onerror.call(context, error)
    } finally {
      Object.assign(response, { removeHeader })
    }
  }
}
