/**
 * For the small objects and lists that are made for each call or key. Once V8 has seen those of one literal last, as in
 * any burst, it makes all later ones in the old generation. From there they keep each short-lived gate alive, which takes
 * a third of the speed with many keys. It does not watch arguments, copies or instances of classes.
 */

/** In place of an array literal. */
export const listOf = <Items extends Array<unknown>>(...items: Items): Items => items

/** Around an object literal. */
export const shortLived = <T extends object>(literal: T): T => ({ ...literal })

/** Adds an item. Pushing onto an empty array would reserve room for 17. */
export const append = <T>(list: Array<T> | undefined, item: T): Array<T> => {
  if (list === undefined || list.length === 0) return listOf(item)
  list.push(item)
  return list
}

/** Like `map`, whose result changes its layout once V8 has optimised the caller. All who read it are then compiled anew. */
export const mapped = <T, U>(list: ReadonlyArray<T>, change: (item: T) => U): Array<U> =>
  list.length === 1 ? listOf(change(list[0])) : list.map(change)
