/** Gives seeded numbers from 0 up to 1. */
export const seededRandom = (seed: number) => (): number => (seed = seed * 48271 % 2147483647) / 2147483647

/** Draws from 10,000 users. The one of rank n comes n^0.8 times less often than the first. */
export const drawUsers = (random: () => number): () => string => {
  let total = 0
  const sums = Array.from({ length: 10_000 }, (_, rank) => total += (rank + 1) ** -0.8)
  return () => {
    let [low, high] = [0, sums.length - 1]
    for (const at = random() * total; low < high;) {
      const middle = (low + high) >> 1
      if (sums[middle] < at) low = middle + 1
      else high = middle
    }
    return `user-${low}`
  }
}
