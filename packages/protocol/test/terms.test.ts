import fc from 'fast-check'
import { expect, test } from 'vitest'
import {
  compareKeys,
  entryKeyOf,
  entryTailOf,
  type FieldValue,
  KEY_BYTES_MAX,
  numberOf,
  postingOf,
  termsOf,
  tokenize,
} from '../src/index.js'

const termOf = (values: FieldValue[], unique: boolean) =>
  [...termsOf({ name: '', prefix: '', isText: false, unique, fields: values.map((_, at) => `${at}`) }, values)][0]!

const value = fc.oneof(
  fc.constantFrom<FieldValue>(null, true, false, 0, -0, '', '\0', 'a', 'a\0', '007', '7', '-1e3'),
  fc.double({ noNaN: true, noDefaultInfinity: true }),
  fc.string({ unit: 'grapheme', maxLength: 4 }),
)

function compare(a: FieldValue, b: FieldValue) {
  const rank = (each: FieldValue) =>
    each === null ? 0 : typeof each === 'boolean' ? 1 : numberOf(each) === undefined ? 3 : 2
  if (rank(a) !== rank(b)) return Math.sign(rank(a) - rank(b))
  if (rank(a) === 3) return Buffer.compare(Buffer.from(a as string), Buffer.from(b as string))
  return Number(a) < Number(b) ? -1 : Number(a) > Number(b) ? 1 : 0
}

test('terms sort as their values do, field by field, and none is the start of another', () => {
  const pair = fc.tuple(value, value)
  const property = fc.property(pair, pair, (a, b) => {
    const [one, other] = [termOf(a, false), termOf(b, false)]
    expect(compareKeys(one, other)).toBe(compare(a[0], b[0]) || compare(a[1], b[1]))
    expect(one.startsWith(other)).toBe(one === other)
  })
  fc.assert(property, { seed: 1, numRuns: 3000 })
})

test.each([
  [7, '7', true],
  ['007', '7', false],
  ['12345678901234567890', '12345678901234567891', false],
  ['x'.repeat(300) + 'a', 'x'.repeat(300) + 'b', false],
  ['x'.repeat(300), 'x'.repeat(300), true],
  [true, 'true', false],
  ['\ud800', '\ud801', false],
])('in a unique index, case %#', (a, b, isSame) => expect(termOf([a], true) === termOf([b], true)).toBe(isSame))

test.each([
  [{ a: 1, b: 2 }, [[1, 2]]],
  [{ a: null }, [[null, undefined]]],
  [{ b: 2 }, []],
  [{ a: {}, b: 2 }, []],
  [{ a: [], b: 2 }, []],
  [{ a: 1, b: [] }, [[1, undefined]]],
  [
    { a: [1, [3], 'x'], b: [2] },
    [
      [1, undefined],
      ['x', undefined],
    ],
  ],
])('the terms of %j', (document, tuples) => {
  const terms = termsOf({ name: '', prefix: '', isText: false, unique: false, fields: ['a', 'b'] }, document)
  expect([...terms]).toEqual(tuples.map((tuple) => termOf(tuple as FieldValue[], false)))
})

test('the longest entry has a key that may be a boundary, and gives its posting back', () => {
  const posting = {
    id: 2 ** 32 - 1,
    term: termOf(Array(8).fill('\0'.repeat(999)), true),
    key: 'k'.repeat(KEY_BYTES_MAX),
  }
  expect(entryKeyOf(posting).length).toBeLessThanOrEqual(KEY_BYTES_MAX)
  expect(postingOf([entryKeyOf(posting), entryTailOf(posting)])).toEqual(posting)
  expect(entryKeyOf({ ...posting, key: `${posting.key.slice(1)}l` })).not.toBe(entryKeyOf(posting))
})

test.each([
  ["St. John's-on-Sea 2", 'st john s on sea 2'],
  ['São PAULO Sa\u0303o', 'sao paulo sao'],
  ['Straße STRASSE GROẞ', 'strasse strasse gross'],
  ['İSTANBUL Diyarbakır', 'istanbul diyarbakir'],
  ['Łódź Tromsø Đà Nẵng', 'lodz tromso da nang'],
  ['ΒΌΛΟΣ Βόλος', 'βολοσ βολοσ'],
  ['Hawaiʻi Ｔｏｋｙｏ co\u00adop', 'hawai i tokyo coop'],
  ['東京都2020', '東 京 都 東京 京都 2020'],
  ['ガス、カス', 'ガ ス ガス カ ス カス'],
  ['서울 दिल्ली', '서울 दिल्ली'],
  ['مَدِينَة', 'مدينة'],
  ['… ! 🙂', ''],
  ['Acme™ widget', 'acme widget'],
])('the words of %s', (text, words) => expect(tokenize(text).join(' ')).toBe(words))

test('a run of marks is cut before it is sorted', () =>
  expect(tokenize(`क${'\u0951\u0952'.repeat(100_000)}`).map(({ length }) => length)).toEqual([31]))
