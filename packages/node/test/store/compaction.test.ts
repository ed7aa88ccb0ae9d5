import { mkdtemp, readdir, readFile, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { systemClock } from '@rangewave/client'
import {
  contains,
  DEFAULT_TUNABLES,
  type Disk,
  encodeRow,
  EVERYTHING,
  type RangeState,
  Rows,
  rowTableKey,
  type Span,
} from '@rangewave/protocol'
import { World } from '@rangewave/sim'
import { scenario } from '../../../sim/test/cluster/scenario.js'
import { compactDeleted } from '../../src/replica/compaction.js'
import { ExtentTable } from '../../src/store/extent-table.js'
import { contentsPrefix } from '../../src/store/layout.js'
import { openLevelDisk } from '../../src/store/level-disk.js'
import { openStore } from '../../src/store/open-store.js'

const PREFIX = contentsPrefix('1/')

const numbered = (prefix: string, length: number, from = 0) =>
  Array.from({ length }, (_, index) => prefix + `${from + index}`.padStart(6, '0'))

async function rowsOn(disk: Disk, clock = systemClock) {
  const store = await openStore({ disk, clock, random: () => 0 }, DEFAULT_TUNABLES, expect.unreachable)
  const table = new ExtentTable(store, expect.unreachable, '1/')
  const rows = new Rows(table, { keys: 0, bytes: 0 } as RangeState)
  const compact = vi.spyOn(store, 'compact')
  return {
    store,
    rows,
    put: (keys: string[], bytes = 1) =>
      keys.forEach((key) => rows.replace(key, undefined, encodeRow(1, Buffer.alloc(bytes)))),
    del: (keys: string[]) => keys.forEach((key) => rows.replace(key, rows.get(key), undefined)),
    /** Runs one pass, and gives the spans that it compacted. */
    async pass(): Promise<Span[]> {
      compact.mockClear()
      await compactDeleted(store, table, rows)
      return compact.mock.calls.map(([span]) => span)
    },
  }
}

function simulated(script: (rig: Awaited<ReturnType<typeof rowsOn>>, world: World) => Promise<void>) {
  const world = new World(1)
  const { disk, clock } = world.machine('a').boot()
  return world.run(async () => script(await rowsOn(disk, clock), world))
}

const within = (spans: Span[], keys: string[]) =>
  keys.filter((key) => spans.some((span) => contains(span, PREFIX + rowTableKey(key)))).length

const QUEUE = numbered('q/', 12_000)

test.each([
  ['in order', QUEUE],
  ['in reverse', QUEUE.toReversed()],
  ['in no order', QUEUE.map((_, index) => QUEUE[(index * 7919) % QUEUE.length]!)],
])('keys that are deleted %s are compacted, and the rows around them are not', (_, order) =>
  simulated(async ({ put, del, pass }) => {
    const kept = [...numbered('a/', 200), ...numbered('z/', 200)]
    put(kept, 10_000)
    put(QUEUE, 100)
    const spans: Span[] = []
    for (let start = 0; start < order.length; start += 2000) {
      del(order.slice(start, start + 2000))
      spans.push(...(await pass()))
    }
    expect(within(spans, QUEUE)).toBeGreaterThan(0.9 * QUEUE.length)
    expect(within(spans, kept)).toBe(0)
    expect(await pass()).toEqual([])
  }),
)

test('two queues that are consumed by turns are compacted apart, also after more deletes than there are samples', () =>
  simulated(async ({ rows, put, pass }) => {
    const kept = numbered('m/', 400)
    const queues = numbered('', 25_000).flatMap((number) => [`a/${number}`, `z/${number}`])
    put(kept, 20_000)
    for (const key of queues) rows.deleted.note(key)
    const spans = await pass()
    expect(within(spans, queues)).toBeGreaterThan(0.9 * queues.length)
    expect(within(spans, kept)).toBe(0)
  }))

test('deletes that are scattered among live rows compact nothing', () =>
  simulated(async ({ put, del, pass }) => {
    put(QUEUE, 200)
    del(QUEUE.filter((_, index) => index % 5 === 0))
    expect(await pass()).toEqual([])
  }))

test('a compaction waits for a cursor that can still read the deleted rows', () =>
  simulated(async ({ store, rows, put, del, pass }, world) => {
    put(QUEUE.slice(0, 2000))
    const cursor = rows.scan(EVERYTHING, false)
    del(QUEUE.slice(0, 2000))
    const passing = pass()
    await world.sleep(60_000)
    expect(store).toHaveProperty('compact.mock.calls', [])
    await cursor.close()
    expect(await passing).not.toEqual([])
  }))

test('LevelDB drops the markers of keys that it had not yet written out, and keeps a key that was put again', async () => {
  const folder = await mkdtemp(join(tmpdir(), 'rangewave-compaction-'))
  const { store, rows, put, del, pass } = await rowsOn(await openLevelDisk(folder))
  onTestFinished(async () => {
    await store.stop().then(() => store.disk.close())
    await rm(folder, { recursive: true })
  })
  const [gone, again] = [QUEUE.slice(0, 5000), QUEUE.slice(0, 200)]
  put(gone)
  await store.synced()
  del(gone)
  put(again)
  await pass()
  expect(gone.filter((key) => rows.get(key))).toEqual(again)
  const files = (await readdir(join(folder, 'db'))).filter((name) => /\.(ldb|log)$/.test(name))
  const contents = await Promise.all(files.map((name) => readFile(join(folder, 'db', name))))
  expect(Buffer.concat(contents).length).toBeLessThan(gone.length)
})

test('every replica compacts behind a queue that is consumed and refilled, though its size never changes', () =>
  scenario(3, {}, async (cluster, db) => {
    const spies = cluster.components().map(({ context }) => vi.spyOn(context.store, 'compact'))
    const push = (from: number) => db.putMany(numbered('q/', 500, from).map((key) => ({ key, value: '' })))
    await push(0)
    for (let head = 0; head < 2000; head += 500) {
      await Promise.all([push(head + 500), db.batch(numbered('q/', 500, head).map((key) => ({ type: 'del', key })))])
    }
    await cluster.world.sleep(3000)
    for (const spy of spies) expect(spy.mock.calls.some(([{ lo }]) => lo.includes(rowTableKey('q/')))).toBe(true)
  }))
