/** Signals and effects, written so that Solid 1 and Solid 2 read them alike. */
import { createEffect, createMemo, createSignal, untrack } from "solid-js"

/** A function that reads reactive state. */
export type Accessor<T> = () => T

/** A signal that may hold any value and be written from anywhere. */
export interface Cell<T> {
  readonly get: Accessor<T>
  /** Untracked, and with the writes that Solid 2 has yet to flush. */
  readonly latest: () => T
  readonly set: (value: T) => void
}

/** Makes a `Cell`. */
export const cell = <T>(initial: T): Cell<T> => {
  let latest = initial
  // Boxed, since Solid gives functions a meaning of their own. A leading run can write from inside a component.
  const [box, setBox] = createSignal({ value: initial }, { ownedWrite: true })
  return {
    get: () => box().value,
    latest: () => latest,
    set(value) {
      if (!Object.is(value, latest)) setBox({ value: latest = value })
    }
  }
}

/** A memo that keeps its value while the new one is the `same`. Boxed, since Solid 2 would await a promise. */
export const distinct = <T>(compute: Accessor<T>, same: (a: T, b: T) => boolean = Object.is): Accessor<T> => {
  const box = createMemo((previous: { readonly value: T } | undefined) => {
    const value = compute()
    return previous && same(previous.value, value) ? previous : { value }
  })
  return () => box().value
}

/** Calls `act`, untracked, with each result of `track`, starting with the first. Never on a server. */
export const watch = <T>(track: Accessor<T>, act: (value: T) => void): void => {
  const apply = ({ value }: { readonly value: T }): void => void untrack(() => act(value))
  // Solid 2 calls the second argument with the first's result. Solid 1 hands it to the first as its previous result.
  createEffect((previous: unknown) => {
    const box = { value: track() }
    if (previous !== apply) return box
    apply(box)
    return apply as never
  }, apply)
}
