import fc from 'fast-check'
import { expect, test } from 'vitest'
import {
  type Change,
  changeBytes,
  changeOf,
  compareChanges,
  contains,
  type Cursor,
  encodeRow,
  getEach,
  History,
  type Pair,
  rowVersion,
  type Span,
  type Table,
} from '../src/index.js'

const SEEDED = { seed: 1, numRuns: 150 }
const KEYS = [...'abcdefgh']
const WHOLE = { lo: 'a', hi: 'z' }

class MapTable implements Table {
  readonly pairs = new Map<string, Uint8Array>()
  get = (key: string) => this.pairs.get(key)
  getMany = (keys: readonly string[], bytesMax: number) => getEach(this, keys, bytesMax)
  put = (key: string, value: Uint8Array) => void this.pairs.set(key, value)
  delete = (key: string) => void this.pairs.delete(key)

  scan(span: Span): Cursor {
    const left: Pair[] = [...this.pairs].filter(([key]) => contains(span, key)).sort(([a], [b]) => (a < b ? -1 : 1))
    return { next: (count) => Promise.resolve(left.splice(0, count)), close: () => Promise.resolve() }
  }
}

function watched(bytesMax: number) {
  const table = new MapTable()
  const history = new History(table)
  history.watches.register({ id: 'w', ...WHOLE, floor: 0, untilMs: 1000, bytesMax })
  return { table, history }
}

/** Commits of a few keys each, some of which are applied later than their versions say. */
const changeLists = fc
  .array(fc.tuple(fc.subarray(KEYS, { minLength: 1 }), fc.nat(30), fc.nat(4)), { maxLength: 25, size: 'max' })
  .map((commits) =>
    commits
      .map(([keys, bytes, delay], index) => ({ keys, bytes, version: index + 1, turn: index + delay }))
      .sort((a, b) => a.turn - b.turn)
      .flatMap(({ keys, bytes, version }) => {
        const row = bytes > 5 ? encodeRow(version, Buffer.alloc(bytes)) : undefined
        return keys.map((key): Change => [key, changeOf(version, row, false)])
      }),
  )

const named = (changes: Change[]) => changes.map(([key, row]) => `${key}@${rowVersion(row)}`)

/** A history must have every change above its floor, in order. */
function expectWholeAboveFloor(history: History, span: Span, all: Change[]) {
  const { found, gaps } = history.watches.find('w', span)
  expect([found.length, gaps]).toEqual([1, []])
  const version = found[0]!.floor
  const expected = all.filter(([key, row]) => contains(span, key) && rowVersion(row) > version).sort(compareChanges)
  expect(named(history.read([{ ...span, version }], 99, Infinity).changes)).toEqual(named(expected))
}

test('a history stays within its bytes and has every change above its floor, also once it is loaded again', () => {
  const property = fc.asyncProperty(changeLists, fc.integer({ min: 100, max: 3000 }), async (changes, bytesMax) => {
    const { table, history } = watched(bytesMax)
    for (const change of changes) history.record(change)
    history.save()
    const loaded = new History(table)
    await loaded.load()
    for (const each of [history, loaded]) expectWholeAboveFloor(each, WHOLE, changes)
    const kept = loaded.read([{ ...WHOLE, version: 0 }], 99, Infinity).changes
    expect(kept.reduce((bytes, change) => bytes + changeBytes(change), 0)).toBeLessThanOrEqual(bytesMax)
    loaded.sweep(1000)
    expect(table.pairs.size).toBe(0)
  })
  return fc.assert(property, SEEDED)
})

test('what a move cannot carry raises the floor of the keys that moved, and of no others', () => {
  const property = fc.property(changeLists, fc.constantFrom(...KEYS.slice(1)), fc.nat(1500), (changes, cut, bytes) => {
    const [source, target] = [watched(10_000).history, new History(new MapTable())]
    for (const change of changes) source.record(change)
    const [kept, moved] = [
      { ...WHOLE, hi: cut },
      { ...WHOLE, lo: cut },
    ]
    target.take(source.extract(moved, bytes))
    expect(source.watches.find('w', WHOLE)).toMatchObject({ found: [{ ...kept, floor: 0 }], gaps: [moved] })
    expectWholeAboveFloor(source, kept, changes)
    expectWholeAboveFloor(target, moved, changes)
  })
  fc.assert(property, SEEDED)
})

test('a page of any size is the start of what its reader lacks, and is whole up to its `through`', () => {
  const pages = fc.record({ left: fc.nat(20), right: fc.nat(20), limit: fc.nat(30), bytes: fc.nat(300) })
  const property = fc.property(changeLists, pages, (changes, { left, right, limit, bytes }) => {
    const { history } = watched(6000)
    for (const change of changes) history.record(change)
    const segments = [
      { lo: 'a', hi: 'd', version: left },
      { lo: 'd', hi: 'z', version: right },
    ]
    const lacking = changes.filter(([key, row]) => rowVersion(row) > (key < 'd' ? left : right)).sort(compareChanges)
    const upTo = (version: number) => lacking.filter(([, row]) => rowVersion(row) <= version).length
    const page = history.read(segments, limit, bytes + 1)
    expect(named(page.changes)).toEqual(named(lacking.slice(0, page.changes.length)))
    expect(page.changes.length).toBeGreaterThanOrEqual(upTo(page.through))
    expect(page.changes.length).toBeLessThanOrEqual(upTo(limit))
    expect(page.changes.length > 0 || page.through === limit || page.through > Math.min(left, right)).toBe(true)
  })
  fc.assert(property, SEEDED)
})
