import { constVoid } from "effect/Function"
import { isSignal } from "../engine/abort.js"

/** Aborts the calls that a component made when it unmounts, and those it makes afterwards. */
export class Lifetime {
  private controller = new AbortController()

  /** Call options that also carry this lifetime's signal. Bad ones are left for the call to refuse. */
  options<Options extends { readonly signal?: AbortSignal | undefined }>(given: Options | undefined): Options {
    const { signal } = this.controller
    if (given === undefined) return { signal } as Options
    if (typeof given !== "object" || given === null) return given
    if (given.signal === undefined) return { ...given, signal }
    return isSignal(given.signal) ? { ...given, signal: AbortSignal.any([given.signal, signal]) } : given
  }

  /** The same outcome, except that nobody has to catch the end of this lifetime. */
  quiet<A>(call: Promise<A>): Promise<A> {
    const { signal } = this.controller
    const outcome: Promise<A> = call.catch((error) => {
      if (signal.aborted && error === signal.reason) outcome.catch(constVoid)
      throw error
    })
    return outcome
  }

  /** Gives the function that begins a new one. */
  end(reason: unknown = unmounted()): () => void {
    this.controller.abort(reason)
    return () => void (this.controller = new AbortController())
  }
}

/** Why calls are aborted. */
export const unmounted = (): DOMException => new DOMException("The component was unmounted", "AbortError")
