import { batch } from "./admission.js"

/** Something to stop when a signal fires. */
export interface Abortable {
  abort(reason: unknown): void
}

/**
 * One listener per signal, however many calls share it: a signal's own list is searched on every add, and warns past
 * ten. All its calls leave the queue before any other moves up.
 */
const watched = new WeakMap<AbortSignal, { readonly targets: Set<Abortable>; readonly listener: () => void }>()

/** Aborts `target` when the signal fires. */
export const watch = (signal: AbortSignal, target: Abortable): void => {
  let entry = watched.get(signal)
  if (entry === undefined) {
    const targets = new Set<Abortable>()
    entry = { targets, listener: () => batch(() => targets.forEach((each) => each.abort(signal.reason))) }
    watched.set(signal, entry)
    signal.addEventListener("abort", entry.listener)
  }
  entry.targets.add(target)
}

/** Undoes `watch`. The listener goes with the last target. */
export const unwatch = (signal: AbortSignal, target: Abortable): void => {
  const entry = watched.get(signal)
  if (entry === undefined || !entry.targets.delete(target) || entry.targets.size > 0) return
  watched.delete(signal)
  signal.removeEventListener("abort", entry.listener)
}

/** Whether a value can serve as a signal. Signals from other realms and polyfills count. */
export const isSignal = (value: unknown): value is AbortSignal =>
  typeof (value as AbortSignal | null | undefined)?.addEventListener === "function" && "aborted" in (value as object)
