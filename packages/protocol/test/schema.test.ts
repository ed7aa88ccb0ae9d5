import { expect, test } from 'vitest'
import { bool, bytes, double, message, string, uint32, union } from '../src/wire/schema.js'

const Inner = message('TestInner', { count: [1, double] })
const Outer = message('TestOuter', {
  name: [1, string],
  data: [2, bytes],
  inner: [3, Inner, 'optional'],
  small: [4, uint32, 'optional'],
  flags: [5, bool, 'repeated'],
})

test('zero values survive, and absent fields read as undefined', () => {
  const decoded = Outer.decode(Outer.encode({ name: '', data: Buffer.alloc(0), flags: [] }))
  expect({ ...decoded }).toEqual({ name: '', data: Buffer.alloc(0), flags: [] })
  expect([decoded.inner, decoded.small]).toEqual([undefined, undefined])
  const full = { name: '\xff\u0100', data: Buffer.of(1), inner: { count: 2 ** 53 - 1 }, small: 0, flags: [false] }
  expect(Outer.decode(Outer.encode(full))).toEqual(full)
})

test('a missing required field and a cut message are malformed', () => {
  expect(() => Outer.decode(Buffer.alloc(0))).toThrow(/malformed TestOuter: missing required 'name'/)
  expect(() => Inner.decode(Inner.encode({ count: 1 }).subarray(0, 4))).toThrow(/malformed TestInner/)
})

test('a union names its case, and refuses one from a newer release', () => {
  const Older = union('TestOlder', { inner: [1, Inner] })
  const Newer = union('TestNewer', { inner: [1, Inner], other: [2, Inner] })
  expect(Older.decode(Newer.encode({ type: 'inner', count: 3 }))).toEqual({ type: 'inner', count: 3 })
  expect(() => Older.decode(Newer.encode({ type: 'other', count: 3 }))).toThrow(/kind this release lacks/)
})

test('an encoding is not touched by later ones, and one that fails leaves nothing behind', () => {
  const first = Inner.encode({ count: 1 })
  expect(() => Outer.encode({ name: 'half', data: undefined as never, flags: [] })).toThrow()
  const second = Inner.encode({ count: 2 })
  expect([first.length, second.length, Inner.decode(first).count, Inner.decode(second).count]).toEqual([9, 9, 1, 2])
})
