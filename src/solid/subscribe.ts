import { onCleanup, untrack } from "solid-js"
import { shallowEqual } from "../internal/hooks/compare.js"
import { observe, type Source, type StateOf, withState } from "../internal/hooks/source.js"
import { type Accessor, cell, distinct, watch } from "./reactive.js"

/** Picks the part of a state that a component shows. Arrays and plain objects are compared member by member. */
export type Selector<State, Selected> = (state: State) => Selected

/** An instance, with an accessor of its selector's result. */
export type WithState<Instance, Selected> = Instance & { readonly state: Accessor<Selected> }

/** The selected part of a source's state. */
export const select = (source: Accessor<Source>, selector: Selector<never, unknown>): Accessor<unknown> => {
  const state = cell(observe(untrack(source)).getState())
  let stop: (() => void) | undefined
  watch(() => observe(source()), (observable) => {
    const refresh = (): void => state.set(observable.getState())
    stop?.()
    stop = observable.subscribe(refresh)
    refresh()
  })
  onCleanup(() => stop?.())
  return distinct(() => selector(state.get() as never), shallowEqual)
}

/** An instance with its selected state. With no selector it does not even subscribe. */
export const withSelected = <Result>(instance: Source, selector: Selector<never, unknown> | undefined): Result =>
  withState(instance, selector ? select(() => instance, selector) : () => undefined) as Result

/** The props of `Subscribe`. */
export interface SubscribeProps<S extends Source, Selected, View> {
  readonly source: S
  /** Default: the whole state. */
  readonly selector?: Selector<StateOf<S>, Selected> | undefined
  readonly children: (selected: Accessor<Selected>) => View
}

/**
 * Gives its children an accessor of a part of a source's state.
 *
 * @example
 * <Subscribe source={save} selector={(state) => state.waiting}>{(waiting) => <b>{waiting()}</b>}</Subscribe>
 */
export const Subscribe = <S extends Source, View, Selected = StateOf<S>>(
  props: SubscribeProps<S, Selected, View>
): View => {
  const selected = select(() => props.source, (state) => props.selector ? props.selector(state) : state)
  return untrack(() => props.children)(selected as Accessor<Selected>)
}
