import { type ReactNode, useCallback, useInsertionEffect, useMemo, useRef, useSyncExternalStore } from "react"
import { shallowEqual } from "../internal/hooks/compare.js"
import { observe, type Source, type StateOf } from "../internal/hooks/source.js"

/** Picks the part of a state that a component shows. Arrays and plain objects are compared member by member. */
export type Selector<State, Selected> = (state: State) => Selected

/** A hook's instance, with the result of its selector. */
export type WithState<Instance, Selected> = Instance & { readonly state: Selected }

const nothing = (): void => {}

/** The selected part of a source's state. With no selector it does not even subscribe. */
export const useSelected = (source: Source, selector: Selector<never, unknown> | undefined): unknown => {
  const observable = observe(source)
  const watching = selector !== undefined
  const shown = useRef<unknown>(undefined)
  const subscribe = useCallback(
    (listener: () => void) => watching ? observable.subscribe(listener) : nothing,
    [observable, watching]
  )
  const read = useMemo(() => {
    if (selector === undefined) return nothing
    let last: { readonly state: unknown; readonly selected: unknown } | undefined
    return () => {
      const state = observable.getState()
      if (last && last.state === state) return last.selected
      const previous = last ? last.selected : shown.current
      const selected = selector(state as never)
      last = { state, selected: shallowEqual(previous, selected) ? previous : selected }
      return last.selected
    }
  }, [observable, selector])
  const selected = useSyncExternalStore(subscribe, read, read)
  useInsertionEffect(() => void (shown.current = selected))
  return selected
}

/** The props of `Subscribe`. */
export interface SubscribeProps<S extends Source, Selected> {
  readonly source: S
  /** Default: the whole state. */
  readonly selector?: Selector<StateOf<S>, Selected> | undefined
  readonly children: (selected: Selected) => ReactNode
}

const whole = (state: unknown): unknown => state

/**
 * Renders a part of a source's state, and renders again without its parent.
 *
 * @example
 * <Subscribe source={save} selector={(state) => state.waiting > 0}>{(unsaved) => unsaved && "Saving…"}</Subscribe>
 */
export const Subscribe = <S extends Source, Selected = StateOf<S>>(props: SubscribeProps<S, Selected>): ReactNode =>
  props.children(useSelected(props.source, props.selector ?? whole) as Selected)
