import { onCleanup, untrack } from "solid-js"
import { Binding, type Kind, readOptions } from "../internal/hooks/binding.js"
import { type Accessor, watch } from "./reactive.js"

/** Options, or an accessor of them. Getters in either are tracked. */
export type MaybeAccessor<T> = T | Accessor<T>

/** The options of the moment. */
export const read = <T>(options: MaybeAccessor<T>): T =>
  typeof options === "function" ? (options as Accessor<T>)() : options

/** One instance for the life of the current owner. */
export const bind = <Instance>(
  kind: Kind<Instance>,
  callback: (...args: never) => unknown,
  options: MaybeAccessor<unknown>
): Instance => {
  const current = () => readOptions(kind, read(options))
  const binding = new Binding(kind, callback, untrack(current))
  watch(current, (next) => {
    binding.remember(callback, next)
    binding.apply()
  })
  onCleanup(() => binding.unmount())
  return binding.instance
}
