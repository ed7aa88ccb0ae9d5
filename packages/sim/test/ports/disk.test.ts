import { compareKeys, contains, END, EVERYTHING, type Cursor, type Pair } from '@rangewave/protocol'
import { expect } from 'vitest'
import { contract } from './adapters.js'

const text = (value?: Uint8Array) => value && Buffer.from(value).toString()
const changes = (entries: [string, string | undefined][]) =>
  new Map(entries.map(([key, value]) => [key, value === undefined ? undefined : Buffer.from(value)]))

async function pages(cursor: Cursor, pairsMax: number) {
  const all: Pair[][] = []
  for (let page; (page = await cursor.next(pairsMax)).length > 0;) all.push(page)
  await cursor.close()
  return all
}

const keysOf = async (cursor: Cursor) => (await pages(cursor, 3)).flat().map(([key]) => key)

contract('Disk', (clause) => {
  clause('puts, overwrites and deletes, and keeps it all across a restart', async (adapters) => {
    const disk = await adapters.disk()
    await disk.write(
      changes([
        ['a', '1'],
        ['b', '2'],
        ['empty', ''],
      ]),
    )
    await disk.write(
      changes([
        ['a', '3'],
        ['b', undefined],
        ['never', undefined],
      ]),
    )
    await disk.write(new Map([['view', new Uint8Array([0, 104, 105, 0]).subarray(1, 3)]]))
    await disk.write(new Map())
    await disk.compact(EVERYTHING)
    await disk.close()
    const reopened = await adapters.disk()
    const values = ['a', 'b', 'empty', 'never', 'view'].map((key) => text(reopened.get(key)))
    expect(values).toEqual(['3', undefined, '', undefined, 'hi'])
  })

  clause('reads many keys in order, up to a bound in bytes', async (adapters) => {
    const disk = await adapters.disk()
    await disk.write(changes([...'abc'].map((key) => [key, key.repeat(2)])))
    expect((await disk.getMany(['c', 'x', 'a', 'b'], 3)).map(text)).toEqual(['cc', undefined, 'aa'])
  })

  clause('keeps files across a restart, and a quarantine takes the tables and the log alone', async (adapters) => {
    const first = await adapters.disk()
    await first.write(changes([['a', '1']]))
    await first.files.replace('identity', Buffer.from('me'))
    for (const name of ['wal/1', 'wal/2']) await first.files.allocate(name, 4)
    await first.files.write('wal/1', 3, Buffer.from('ab'))
    await first.files.remove('wal/2')
    await first.close()
    const disk = await adapters.disk()
    expect([await disk.files.list('wal'), text(await disk.files.read('wal/1'))]).toEqual([['wal/1'], '\0\0\0ab'])
    await disk.quarantine()
    expect([disk.get('a'), await disk.files.read('wal/1')]).toEqual([undefined, undefined])
    expect(text(await disk.files.read('identity'))).toBe('me')
  })

  clause('scans every span in the order of `<`, in both directions', async (adapters) => {
    const disk = await adapters.disk()
    const keys = ['\0', 'a', 'a\0', 'a\xff', `a${END}`, '\x7f', '\x80', '\xff', '\xff\xff'].sort(compareKeys)
    await disk.write(changes(keys.map((key) => [key, key])))
    const bounds = ['', ...keys, 'b', END]
    for (const span of bounds.flatMap((lo) => bounds.map((hi) => ({ lo, hi })))) {
      const expected = keys.filter((key) => contains(span, key))
      expect(await keysOf(disk.scan(span, false))).toEqual(expected)
      expect(await keysOf(disk.scan(span, true))).toEqual(expected.toReversed())
    }
  })

  clause('reads keys of high bytes whole, at every length', async (adapters) => {
    const disk = await adapters.disk()
    const keys = ['', 'k'].flatMap((head) => Array.from({ length: 300 }, (_, n) => head + '\xff'.repeat(n + 1)))
    await disk.write(changes(keys.map((key) => [key, key])))
    expect(disk.get('k')).toBeUndefined()
    expect(keys.map((key) => text(disk.get(key)))).toEqual(keys)
  })

  clause('shows a cursor what was there when it was made', async (adapters) => {
    const disk = await adapters.disk()
    await disk.write(
      changes([
        ['a', 'old'],
        ['b', 'old'],
      ]),
    )
    const cursor = disk.scan(EVERYTHING, false)
    await disk.write(
      changes([
        ['a', 'new'],
        ['b', undefined],
        ['c', 'new'],
      ]),
    )
    await disk.compact(EVERYTHING)
    const pairs = (await pages(cursor, Infinity)).flat()
    expect(pairs.map(([key, value]) => `${key}=${text(value)}`)).toEqual(['a=old', 'b=old'])
  })

  clause('bounds a page by pairs and by bytes', async (adapters) => {
    const disk = await adapters.disk()
    await disk.write(changes(Array.from({ length: 30 }, (_, n) => [`k${n}`, 'v'.repeat(100_000)])))
    for (const [pairsMax, longest] of [
      [2, 2],
      [1000, 3],
    ] as const) {
      const sizes = (await pages(disk.scan(EVERYTHING, false), pairsMax)).map((page) => page.length)
      expect(Math.max(...sizes)).toBe(longest)
      expect(sizes.reduce((a, b) => a + b)).toBe(30)
    }
  })
})
