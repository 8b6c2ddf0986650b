/** For lists that mostly have one item, and are made for each call or key. */

/** Adds an item. Pushing onto an empty array would reserve room for 17. */
export const append = <T>(list: Array<T> | undefined, item: T): Array<T> => {
  if (list === undefined || list.length === 0) return [item]
  list.push(item)
  return list
}

/** Like `map`, whose result changes its layout once V8 has optimised the caller. All who read it are then compiled anew. */
export const mapped = <T, U>(list: ReadonlyArray<T>, change: (item: T) => U): Array<U> =>
  list.length === 1 ? [change(list[0])] : list.map(change)
