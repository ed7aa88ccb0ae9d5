import { randomFillSync } from 'node:crypto'
import type { Random } from '@rangewave/protocol'

const pool = new Uint32Array(1024)
let used = pool.length

/** Ids of ranges and clients must never collide, and `Math.random` can be seeded or replaced. */
export const systemRandom: Random = () => {
  if (used === pool.length) {
    randomFillSync(pool)
    used = 0
  }
  return (pool[used++] ?? 0) / 2 ** 32
}
