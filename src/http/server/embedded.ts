/** IPv6 addresses that stand for an IPv4 client. Keyed by prefix, all such clients would be one, or one of them many. */

const dotted = (high: number, low: number): string => [high >> 8, high & 255, low >> 8, low & 255].join(".")

const last = (groups: ReadonlyArray<number>): string => dotted(groups[6], groups[7])

type Reader = (groups: ReadonlyArray<number>) => string | undefined

/** By leading groups. ISATAP is left out: its IPv4 address lies in the bits that a client picks for itself. */
const forms: ReadonlyArray<readonly [prefix: ReadonlyArray<number>, read: Reader]> = [
  // Mapped, and translated.
  [[0, 0, 0, 0, 0, 0xffff], last],
  [[0, 0, 0, 0, 0xffff, 0], last],
  // Compatible, but for `::1` and its neighbours.
  [[0, 0, 0, 0, 0, 0], (groups) => groups[6] > 255 ? last(groups) : undefined],
  // NAT64.
  [[0x64, 0xff9b, 0, 0, 0, 0], last],
  // 6to4.
  [[0x2002], (groups) => dotted(groups[1], groups[2])],
  // Teredo, which inverts the client's address.
  [[0x2001, 0], (groups) => dotted(groups[6] ^ 0xffff, groups[7] ^ 0xffff)]
]

const startsWith = (groups: ReadonlyArray<number>, prefix: ReadonlyArray<number>): boolean =>
  prefix.every((group, i) => groups[i] === group)

/** The IPv4 address within the eight groups of an IPv6 one, if its prefix says that there is one. */
export const embeddedIpv4 = (groups: ReadonlyArray<number>): string | undefined =>
  forms.find(([prefix]) => startsWith(groups, prefix))?.[1](groups)

/** A network's own NAT64 chooses where the IPv4 address goes, so only the whole address tells its clients apart. */
export const isLocalNat64 = (groups: ReadonlyArray<number>): boolean => startsWith(groups, [0x64, 0xff9b, 1])
