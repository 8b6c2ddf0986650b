/** For lists that mostly have one item, and are made for each call or key. */

/**
 * In place of an array literal. Once V8 has seen a literal's arrays last, it makes all later ones in the old generation,
 * from where they keep each short-lived gate alive too. That halves the speed with many keys. It watches no arguments
 * and no instances of classes.
 */
export const listOf = <Items extends Array<unknown>>(...items: Items): Items => items

/** Adds an item. Pushing onto an empty array would reserve room for 17. */
export const append = <T>(list: Array<T> | undefined, item: T): Array<T> => {
  if (list === undefined || list.length === 0) return listOf(item)
  list.push(item)
  return list
}

/** Like `map`, whose result changes its layout once V8 has optimised the caller. All who read it are then compiled anew. */
export const mapped = <T, U>(list: ReadonlyArray<T>, change: (item: T) => U): Array<U> =>
  list.length === 1 ? listOf(change(list[0])) : list.map(change)
