import type { Random } from '@rangewave/protocol'

/** YCSB's skew. */
const THETA = 0.99

/**
 * Draws ranks from 0 to `count` - 1, the lowest most often.
 * The method is from Gray et al., "Quickly Generating Billion-Record Synthetic Databases".
 */
export function zipfian(count: number, random: Random): () => number {
  let zeta = 0
  for (let rank = 1; rank <= count; rank++) zeta += rank ** -THETA
  const zetaOfTwo = 1 + 2 ** -THETA
  const eta = (1 - (2 / count) ** (1 - THETA)) / (1 - zetaOfTwo / zeta)
  return () => {
    const draw = random()
    if (draw * zeta < 1) return 0
    if (draw * zeta < zetaOfTwo) return 1
    return Math.min(count - 1, Math.floor(count * (eta * draw - eta + 1) ** (1 / (1 - THETA))))
  }
}
