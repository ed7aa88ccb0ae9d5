import type { Random } from '@rangewave/protocol'

/** Chris Doty-Humphrey's sfc32: the same numbers for the same integer seed, on every machine. */
export function seededRandom(seed: number): Random {
  let a = 0x9e3779b9 | 0
  let b = seed | 0
  let c = Math.floor(seed / 2 ** 32) | 0
  let counter = 1
  const random = (): number => {
    const output = (a + b + counter) | 0
    counter = (counter + 1) | 0
    a = b ^ (b >>> 9)
    b = (c + (c << 3)) | 0
    c = (((c << 21) | (c >>> 11)) + output) | 0
    return (output >>> 0) / 2 ** 32
  }
  // Neighbouring seeds start in neighbouring states, which take a few rounds to part.
  for (let round = 0; round < 16; round++) random()
  return random
}

/** An independent stream, so that one part's draws do not shift another's. */
export function forkRandom(random: Random): Random {
  return seededRandom(Math.floor(random() * 2 ** 32))
}

/** A time drawn uniformly from `minMs` to `maxMs`. */
export interface Latency {
  minMs: number
  maxMs: number
}

export function drawMs(random: Random, { minMs, maxMs }: Latency): number {
  return minMs + random() * (maxMs - minMs)
}
