import fc from 'fast-check'
import { expect, test } from 'vitest'
import { type Pair, packPairs, toKey, unpackMutations, unpackPairs } from '@rangewave/protocol'

test('packed pairs come back byte for byte', () => {
  const pair = fc.tuple(fc.uint8Array(), fc.uint8Array()).map(([key, value]): Pair => [toKey(key), Buffer.from(value)])
  fc.assert(
    fc.property(fc.array(pair), (pairs) => void expect(unpackPairs(packPairs(pairs))).toEqual(pairs)),
    { seed: 1 },
  )
})

test('rows that are cut short are refused as bad input, and never read in part', () => {
  const packed = packPairs([['key', Buffer.alloc(9)]])
  for (let length = 1; length < packed.length; length++) {
    expect(() => unpackMutations(packed.subarray(0, length))).toThrow(
      expect.objectContaining({ code: 'INVALID_ARGUMENT' }),
    )
  }
})
