import { keyAfter, type Span } from '@rangewave/protocol'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Cursors, parseCursor } from '../src/watch/cursor.js'
import { type Position, positionOf, versionAt } from '../src/watch/position.js'

const SEEDED = { seed: 1, numRuns: 300 }
const CLUSTER = 0xfedcba98

/** Few letters, so that keys often share a start. Each stands for one byte. */
const keys = fc.string({ unit: fc.constantFrom('\0', 'a', 'b', '.', '\xff'), minLength: 1, maxLength: 4 })
const versions = fc.oneof(fc.integer({ min: 1, max: 5 }), fc.integer({ min: 1, max: 2 ** 48 - 1 }))

/** A position, a page within it, and a key within that. */
const places = fc
  .tuple(
    fc.uniqueArray(keys, { minLength: 2, maxLength: 8 }),
    fc.infiniteStream(versions),
    fc.nat(),
    fc.nat(),
    fc.nat(),
  )
  .map(([cuts, stream, a, b, c]) => {
    const spans = cuts.sort().flatMap((hi, index) => (index > 0 ? { lo: cuts[index - 1]!, hi } : []))
    const [first, middle, last] = [a, b, c].map((n) => n % spans.length).sort()
    const position: Position = positionOf(spans.map((span) => ({ ...span, version: stream.next().value })))
    const page: Span = { lo: spans[first!]!.lo, hi: spans[last!]!.hi }
    return { position, page, key: spans[middle!]!.lo, probes: spans.map(({ lo }) => lo) }
  })

test('a cursor is safe in a URL, and gives back its position', () => {
  const property = fc.property(places, ({ position, key }) => {
    const cursor = new Cursors(CLUSTER, position).after(0)
    expect(encodeURIComponent(cursor)).toBe(cursor)
    expect(parseCursor(cursor)).toEqual({ cluster: CLUSTER, position })
    const initial = new Cursors(CLUSTER, position, 'initial').after(0, key)
    expect(parseCursor(initial)).toEqual({ cluster: CLUSTER, position, initialFrom: keyAfter(key) })
  })
  fc.assert(property, SEEDED)
})

test("an event's cursor has the changes of its page up to its own, and no other", () => {
  const property = fc.property(places, versions, fc.boolean(), ({ position, page, key, probes }, version, isLast) => {
    const resumed = parseCursor(new Cursors(CLUSTER, position, page).after(version, isLast ? undefined : key)).position
    for (const probe of probes) {
      const inPage = probe >= page.lo && probe < page.hi
      const given = !inPage ? 0 : isLast || probe <= key ? version : version - 1
      expect(versionAt(resumed, probe)).toBe(Math.max(versionAt(position, probe), given))
    }
  })
  fc.assert(property, SEEDED)
})

test('a cursor with any character changed or left out, or cut short anywhere, is refused', () => {
  const position = [
    { lo: 'jobs/', hi: 'jobs/5', version: 1234 },
    { lo: 'jobs/5', hi: 'jobs0', version: 77 },
  ]
  const cursor = new Cursors(CLUSTER, position, { lo: 'jobs/', hi: 'jobs/5' }).after(1300, 'jobs/17')
  for (let at = 0; at < cursor.length; at++) {
    const [before, after] = [cursor.slice(0, at), cursor.slice(at + 1)]
    const damaged = [before, ...['', ...'aB3_.'].map((char) => before + char + after)]
    for (const text of damaged.filter((each) => each !== cursor))
      expect(() => parseCursor(text), text).toThrow('not one that a watch gave')
  }
})
