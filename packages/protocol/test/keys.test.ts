import fc from 'fast-check'
import { expect, test } from 'vitest'
import { compareKeys, contains, END, keyBytes, midpoint, prefixSpan, toKey } from '@rangewave/protocol'

const options = { seed: 1, numRuns: 2000 }
const edgy = fc.array(fc.constantFrom(0, 1, 0x7f, 0x80, 0xfe, 0xff), { maxLength: 4 }).map((b) => toKey(Buffer.from(b)))

test('keys sort as their UTF-8 bytes do, not as UTF-16', () => {
  expect(toKey('\u{1F600}') > toKey('\uFFFD')).toBe(true)
  const text = fc.string({ unit: 'binary' })
  fc.assert(
    fc.property(text, text, (a, b) => {
      expect(compareKeys(toKey(a), toKey(b))).toBe(Buffer.compare(Buffer.from(a), Buffer.from(b)))
      expect(keyBytes(toKey(a))).toEqual(Buffer.from(a))
    }),
    options,
  )
})

test('a prefix span holds exactly the keys with that prefix', () => {
  fc.assert(
    fc.property(edgy, edgy, (prefix, key) => contains(prefixSpan(prefix), key) === key.startsWith(prefix)),
    options,
  )
})

test('a midpoint lies strictly inside, and is missing only where zeros alone part the bounds', () => {
  fc.assert(
    fc.property(edgy, fc.oneof(edgy, fc.constant(END)), (lo, hi) => {
      fc.pre(lo < hi)
      const middle = midpoint({ lo, hi })
      return middle === undefined ? hi === lo.padEnd(hi.length, '\x00') : lo < middle && middle < hi
    }),
    options,
  )
})
