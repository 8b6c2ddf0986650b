import { useEffect, useInsertionEffect, useLayoutEffect, useMemo, useRef, useState } from "react"
import { Binding, type Kind, readOptions } from "../internal/hooks/binding.js"
import { type Source, withState } from "../internal/hooks/source.js"
import { type Selector, useSelected } from "./subscribe.js"

/** React 18 warns of layout effects on a server. */
const useEarlyEffect = typeof document === "undefined" ? useEffect : useLayoutEffect

/** One instance for the life of a component. A render that React throws away never reaches it. */
export const useBound = <Instance>(
  kind: Kind<Instance>,
  callback: (...args: never) => unknown,
  options: unknown
): Instance => {
  const current = readOptions(kind, options)
  const [binding] = useState(() => new Binding(kind, callback, current))
  const presence = useRef<"shown" | "hidden" | "removed">("shown")

  useInsertionEffect(() => binding.remember(callback, current))
  // Only a real removal cleans up an insertion effect.
  useInsertionEffect(() => {
    presence.current = "shown"
    return () => void (presence.current = "removed")
  }, [])
  useEarlyEffect(() => {
    binding.mount()
    binding.apply()
  })
  useEffect(() => {
    presence.current = "shown"
    return () => {
      if (presence.current === "removed") return binding.unmount()
      // StrictMode's rehearsal runs this effect again at once, and must drop no call. An `Activity` stays hidden.
      presence.current = "hidden"
      queueMicrotask(() => presence.current === "shown" || binding.unmount())
    }
  }, [binding])

  return binding.instance
}

/** An instance with its selected state. It is a new object when, and only when, the selection changes. */
export const useWithState = <Result>(instance: Source, selector: Selector<never, unknown> | undefined): Result => {
  const state = useSelected(instance, selector)
  return useMemo(() => withState(instance, state), [instance, state]) as Result
}
