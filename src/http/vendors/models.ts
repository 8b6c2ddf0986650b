/** OpenAI and Anthropic: estimates from the request, usage from the reply, and the retries of their SDKs. */
import type { Classification } from "../client/options.js"
import { adviceIn } from "../client/retries.js"
import { amountAt, at, isJson, jsonOf, parse, payloadOf, type VendorRequest } from "./messages.js"

/** By the names of the vendors' quotas. */
const tokens = (input: number, output: number): Record<string, number> => ({
  "tokens": input + output,
  "input-tokens": input,
  "output-tokens": output
})

const CHARACTERS_PER_TOKEN = 4
/** An image or a file is not counted by the length of its encoding. */
const ATTACHMENT_TOKENS = 1500
/** For a request that sets no bound on its reply. */
const UNBOUNDED_OUTPUT = 1024

const isAttachment = (key: string, text: string): boolean =>
  text.length > ATTACHMENT_TOKENS && (key === "data" || key === "file_data" || text.startsWith("data:"))

const inputTokens = (payload: unknown): number => {
  let attachments = 0
  const text = JSON.stringify(payload, (key, value) => {
    if (typeof value !== "string" || !isAttachment(key, value)) return value
    attachments++
    return ""
  })
  return Math.ceil(text.length / CHARACTERS_PER_TOKEN) + attachments * ATTACHMENT_TOKENS
}

const pathOf = ({ url }: VendorRequest): string => String(url).split("?")[0]

/** Only a request that runs a model takes tokens. */
export const estimate = (request: VendorRequest): Record<string, number> => {
  const generates = /\/(completions|responses|messages|complete)$/.test(pathOf(request))
  const payload = generates || pathOf(request).endsWith("/embeddings") ? payloadOf(request) : undefined
  if (payload === undefined) return tokens(0, 0)
  const bound = amountAt(payload, "max_completion_tokens") ?? amountAt(payload, "max_output_tokens")
    ?? amountAt(payload, "max_tokens") ?? UNBOUNDED_OUTPUT
  return tokens(inputTokens(payload), generates ? bound * (amountAt(payload, "n") ?? 1) : 0)
}

/** Passes on the data of each server-sent event that mentions usage, until the stream ends or breaks. */
const readEvents = async (body: ReadableStream<Uint8Array>, hear: (data: unknown) => void): Promise<void> => {
  const [reader, decoder] = [body.getReader(), new TextDecoder()]
  const next = () => reader.read().then(({ value }) => value, () => undefined)
  let rest = ""
  for (let chunk = await next(); chunk !== undefined; chunk = await next()) {
    const lines = decoder.decode(chunk, { stream: true }).split(/[\r\n]/)
    lines[0] = rest + lines[0]
    rest = lines.pop()!
    for (const line of lines) if (line.startsWith("data:") && line.includes("\"usage\"")) hear(parse(line.slice(5)))
  }
}

/** Tokens read from Anthropic's cache count against no limit, and tokens written to it do. */
const inputOf = (usage: unknown): number | undefined => {
  const input = amountAt(usage, "prompt_tokens") ?? amountAt(usage, "input_tokens")
  return input === undefined ? undefined : input + (amountAt(usage, "cache_creation_input_tokens") ?? 0)
}

/** What a reply reports, streamed or not. A stream that ends before its final count keeps the estimate. */
export const usage = async (response: Response): Promise<Record<string, number> | undefined> => {
  if (!response.ok) return tokens(0, 0)
  let [input, output]: Array<number | undefined> = []
  const hear = (data: unknown): void => {
    const final = at(data, "usage") ?? at(data, "response", "usage")
    // Anthropic's first event has the input, and a count of output that is only a beginning.
    input = inputOf(final ?? at(data, "message", "usage")) ?? input
    if (final != null) output = amountAt(final, "completion_tokens") ?? amountAt(final, "output_tokens") ?? 0
  }
  if (isJson(response)) hear(await jsonOf(response))
  else if (response.body && /event-stream/i.test(response.headers.get("content-type") ?? "")) {
    await readEvents(response.body, hear)
  }
  return input === undefined || output === undefined ? undefined : tokens(input, output)
}

/** Both SDKs send again after 408, 409, 429 and every 5xx, unless the server says otherwise. */
export const classifyModel = ({ headers, status }: Response): Classification | undefined =>
  status === 409 || status >= 500 ? { retry: adviceIn(status, headers) ?? true } : undefined

/** A 429 for lack of credit is not mended by waiting. */
export const classifyOpenAi = (response: Response): Classification | undefined | Promise<Classification | undefined> =>
  response.status !== 429
    ? classifyModel(response)
    : jsonOf(response).then((body) =>
      [at(body, "error", "code"), at(body, "error", "type")].includes("insufficient_quota")
        ? { refused: false, retry: false }
        : undefined
    )
