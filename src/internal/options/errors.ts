import { isEffect } from "effect/Effect"
import { hasProperty, isPromiseLike } from "effect/Predicate"
import { InvalidOptions, LimiterError, type QueueFull } from "../../LimiterError.js"
import { LimiterTypeId } from "../model/limiter.js"

/** Whether a value is a promise or an effect, and so stands for one that is yet to come. */
export const isPending = (value: unknown): boolean => isPromiseLike(value) || isEffect(value)

/** Held by the limiters of this copy of the package. */
export const thisCopy: object = {}

const isForeign = (value: unknown): boolean => {
  const inner = hasProperty(value, "effect") ? value.effect : value
  return (hasProperty(inner, LimiterTypeId) || hasProperty(inner, "~effect-limits/Keyed"))
    && (inner as { readonly copy?: object }).copy !== thisCopy
}

/** A short, safe rendering of a user's value for an error message. */
export const show = (value: unknown): string => {
  let text: string
  try {
    text = typeof value === "function"
      ? "a function"
      : isForeign(value)
      ? "a limiter from a second copy of effect-limits (two are loaded: install only one, see npm ls)"
      : isPending(value)
      ? isEffect(value) ? "an effect" : "a promise"
      : typeof value === "string" || typeof value === "object"
      ? JSON.stringify(value)
      : String(value)
  } catch {
    text = "an object"
  }
  return text.length > 120 ? `${text.slice(0, 120)}…` : text
}

const complaint = (option: string, value: unknown, expected: string): string => {
  // A promise that is refused has no other owner, and its rejection would end the process.
  if (value instanceof Promise) value.catch(() => {})
  return `Invalid ${option}: got ${show(value)}, expected ${expected}`
}

/** A bad option of a limiter or of another long-lived thing. */
export const invalidOptions = (option: string, value: unknown, expected: string): InvalidOptions =>
  new InvalidOptions({ option, value, expected, message: complaint(option, value, expected) })

/** Like `invalidOptions`, for a value that may hold a password. Only its kind is shown, or kept. */
export const invalidSecret = (option: string, value: unknown, expected: string): InvalidOptions => {
  if (typeof value !== "string" && (typeof value !== "object" || value === null || isPending(value))) {
    return invalidOptions(option, value, expected)
  }
  const kind = typeof value === "string" ? "a string" : `an instance of ${value.constructor?.name ?? "Object"}`
  return new InvalidOptions({
    option,
    value: kind,
    expected,
    message: `Invalid ${option}: got ${kind}, expected ${expected}`
  })
}

/** A bad option or argument of one call. */
export const invalidCall = (option: string, value: unknown, expected: string): LimiterError =>
  new LimiterError({ reason: { _tag: "InvalidCall", option, value, message: complaint(option, value, expected) } })

/** How messages refer to a limiter. One without a name has no label. */
export const labelFor = (name: unknown, key?: string): string =>
  typeof name === "string" ? `limiter ${show(name)}${key === undefined ? "" : `, key ${show(key)}`}` : ""

const LABEL = " [limiter "

/** A message that says which limiter it is about. */
export const labelled = (message: string, label: string): string =>
  label === "" || message.includes(LABEL) ? message : `${message} [${label}]`

/** Makes an error's stack that of the code which made the call. */
export const withOrigin = <E extends Error>(error: E, origin: string | undefined): E =>
  origin === undefined ? error : Object.assign(error, { stack: `${error.name}: ${error.message}\n${origin}` })

/** One of our errors with a limiter's label and a caller's stack, as far as given. It is a copy, since calls share some. */
export const explained = <E>(error: E, label: string, origin?: string): E => {
  if (label === "" && origin === undefined) return error
  if (error instanceof InvalidOptions) {
    const { expected, message, option, value } = error
    return new InvalidOptions({ option, value, expected, message: labelled(message, label) }) as E
  }
  if (!(error instanceof LimiterError) || (origin === undefined && error.message.includes(LABEL))) return error
  return withOrigin(
    new LimiterError({ reason: { ...error.reason, message: labelled(error.message, label) } }),
    origin
  ) as E
}

/** Runs code whose errors are to name a limiter. */
export const naming = <A>(label: () => string, run: () => A): A => {
  try {
    return run()
  } catch (error) {
    throw explained(error, label())
  }
}

/** A bad option that was met on behalf of one call fails only that call. Other errors stay as they are. */
export const asInvalidCall = (error: unknown): unknown =>
  error instanceof InvalidOptions ? invalidCall(error.option, error.value, error.expected) : error

/** No room to wait. */
export const queueFull = (option: QueueFull["option"], capacity: number): LimiterError =>
  new LimiterError({
    reason: { _tag: "QueueFull", option, capacity, message: `No room for the call: ${option} is ${capacity}` }
  })

/** No start within `maxWait`. It is made with its label, since a second stack would double the cost of a refusal. */
export const waitExceeded = (maxWait: number, retryAfter: number | undefined, label = ""): LimiterError =>
  new LimiterError({
    reason: {
      _tag: "WaitExceeded",
      maxWait,
      retryAfter,
      message: labelled(
        `The call cannot start within its maxWait of ${maxWait} ms`
          + (retryAfter === undefined ? "" : `; retry after ${Math.ceil(retryAfter)} ms`),
        label
      )
    }
  })

/** A call that can never fit. */
export const costTooLarge = (
  option: "cost" | "permits",
  requested: number,
  maximum: number,
  unit?: string
): LimiterError =>
  new LimiterError({
    reason: {
      _tag: "CostTooLarge",
      option,
      requested,
      maximum,
      message: `The call can never start: ${option} is ${requested}${
        unit ? ` ${unit}` : ""
      } and the limiter allows at most ${maximum}`
    }
  })

/** Removed while waiting. */
export const cleared = (): LimiterError =>
  new LimiterError({ reason: { _tag: "Cleared", message: "The call was cleared before it started" } })

/** Closed before the call started. */
export const closed = (): LimiterError =>
  new LimiterError({ reason: { _tag: "Closed", message: "The limiter is closed" } })

/** Gives a callback's answer. Throws `InvalidOptions` for a promise or an effect, which would pass for a yes. */
export const notPromised = <A>(option: string, answer: A): A => {
  if (isPending(answer)) throw invalidOptions(option, answer, "an answer at once: this function cannot be async")
  return answer
}
