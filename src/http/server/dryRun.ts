import { type Visit, visit } from "../../internal/gateway.js"
import type { LimiterError } from "../../LimiterError.js"
import type { ServerSettings } from "./options.js"
import { noteAllowance, reject, type ServerTarget } from "./policy.js"

/**
 * A visit that is admitted at once, while the real call takes its course beside the request: it may wait, be charged
 * or be refused, also after the response has gone.
 */
export const rehearse = (
  target: ServerTarget,
  settings: ServerSettings,
  report: (error: LimiterError) => unknown
): Visit => {
  const call = visit(target.handle, target.call)
  const { host } = target.handle
  const ifAdmitted = (act: () => void): void =>
    host.shield(() => call.answer.then((answer) => answer === "admitted" && act()))
  // The handler does not wait for the answer, and until then sees what is known now.
  const note = (): void => noteAllowance(target, settings, call.chosen)
  host.shield(note)
  ifAdmitted(note)
  host.shield(async () => {
    const answer = await call.answer
    if (typeof answer === "string") return
    reject(answer, target, settings)
    await report(answer)
  })
  return {
    answer: Promise.resolve("admitted"),
    chosen: undefined,
    settle: (actual) => ifAdmitted(() => call.settle(actual)),
    end: (outcome) => ifAdmitted(() => call.end(outcome))
  }
}
