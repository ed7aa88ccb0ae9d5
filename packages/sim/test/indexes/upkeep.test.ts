import { backUp, restore } from '@rangewave/client'
import { entrySpan, EVERYTHING, LAST_STAMP, packPairs, readSome, START } from '@rangewave/protocol'
import { collect } from '@rangewave/sim'
import { expect, test } from 'vitest'
import { codeOf, expectRest, groupOf, scenario } from '../cluster/scenario.js'
import { loseAndRecover, MOVES, onThreePeers, splitAt, until } from '../coordination/rig.js'
import { countEntries, keysOf, numberedDocs, primariesOf, putDocs } from './rig.js'

const BY_N = { prefix: '', fields: ['n'] }
const doc = (n: unknown) => JSON.stringify({ n })

test('every way of writing shows at once, and leaves no entry behind', () =>
  onThreePeers(async (cluster, db) => {
    await db.createIndex('n', BY_N)
    const found = async () => (await keysOf(db.query('n'))).join()
    await Promise.all([db.put('a', doc(3)), db.put('z', doc(1)), db.put('y', doc(2), { ttl: 2000 })])
    expect(await found()).toBe('z,y,a')
    await db.batch([
      { type: 'put', key: 'a', value: doc(0) },
      { type: 'put', key: 'x', value: doc(5) },
    ])
    await db.transaction((tx) => [tx.put('b', doc(4)), tx.del('z')])
    await putDocs(db, { c1: { n: 6 }, c2: { n: 7 } })
    expect(await codeOf(db.put('x', doc(9), { ifAbsent: true }))).toBe('CONDITION_FAILED')
    expect(await found()).toBe('a,y,b,x,c1,c2')
    await db.deleteRange({ prefix: 'c' })
    await cluster.world.sleep(4000)
    expect(await countEntries(cluster)).toBe(3)
    expect([await found(), await db.count()]).toEqual(['a,b,x', 403])
  }))

test("one client's writes of a key keep their order, though only some must add entries", () =>
  onThreePeers(async (cluster, db) => {
    await db.createIndex('n', BY_N)
    await db.get('a')
    cluster.world.network.settings.latency = { minMs: 40, maxMs: 40 }
    const put = db.put('a', doc(1))
    await cluster.world.sleep(1)
    await Promise.all([put, db.del('a')])
    expect(await db.get('a')).toBeUndefined()
  }))

test.each(Object.entries(MOVES))('a build goes on through %s, beside writes', (_, move) =>
  onThreePeers(
    async (cluster, db) => {
      await putDocs(db, numberedDocs(300))
      const progress: number[] = []
      const built = db.createIndex('n', { ...BY_N, onProgress: ({ rows }) => progress.push(rows) })
      await until(cluster, () => progress.some((rows) => rows > 0))
      await Promise.all([move(cluster), db.put('m1000', doc(500)), db.del('m1299')])
      await built
      expect(progress).toEqual(progress.toSorted((a, b) => a - b))
      expect(await keysOf(db.query('n'))).toEqual([...Object.keys(numberedDocs(299)).slice(1), 'm1000'])
      await expectRest(cluster)
    },
    { tunables: { pageBytesMax: 30, maintenanceMs: 200 } },
  ),
)

test('a build resumes where it was when the owner of the catalog dies', () =>
  onThreePeers(
    async (cluster, db) => {
      await putDocs(db, numberedDocs(300))
      expect(await codeOf(db.createIndex('n', { ...BY_N, timeout: 1000 }))).toBe('UNAVAILABLE')
      const { rows } = (await db.indexes())[0]!.progress!
      expect(rows).toBeGreaterThan(0)
      cluster.crash(groupOf(cluster, START).machines[0]!)
      await db.createIndex('n', { ...BY_N, onProgress: (now) => expect(now.rows).toBeGreaterThanOrEqual(rows) })
      expect(await keysOf(db.query('n'))).toHaveLength(300)
    },
    { tunables: { pageBytesMax: 30 } },
  ))

test('entries split with their range, and dropping deletes them all', () =>
  onThreePeers(async (cluster, db) => {
    await putDocs(db, numberedDocs(300))
    await db.createIndex('n', BY_N)
    const { pairs } = await readSome(
      groupOf(cluster, '\xff').primary.replica.range.entries.scan(EVERYTHING, false),
      100,
      Infinity,
    )
    await splitAt(cluster, pairs.at(-1)![0])
    await expectRest(cluster)
    const other = await cluster.client()
    expect(await keysOf(other.query('n', { reverse: true }))).toEqual(Object.keys(numberedDocs(300)).reverse())
    expect([await db.count(), (await db.estimate()).keys]).toEqual([700, 700])

    expect([await db.dropIndex('n'), await db.dropIndex('n'), await db.indexes()]).toEqual([
      { dropped: true },
      { dropped: false },
      [],
    ])
    await expectRest(cluster)
    expect([
      await countEntries(cluster),
      ...new Set(primariesOf(cluster).map(({ state }) => state.entryBytes ?? 0)),
    ]).toEqual([0, 0])
    await db.createIndex('n', { prefix: 'm10', fields: ['n', 'other'] })
    expect(await keysOf(other.query('n'))).toHaveLength(100)
  }))

test('an entry that a failover leaves is not given, and goes when a query meets it', () =>
  onThreePeers(async (cluster, db) => {
    await db.createIndex('n', BY_N)
    await db.put('m', doc(1))
    await db.put('m', doc(2))
    await MOVES['a failover'](cluster)
    expect(await countEntries(cluster)).toBe(2)
    expect(await keysOf(db.query('n', { eq: [1] }))).toEqual([])
    await until(cluster, async () => (await countEntries(cluster)) === 1)
  }))

test('check finds a missing entry', () =>
  onThreePeers(async (cluster, db) => {
    await putDocs(db, numberedDocs(10))
    await db.createIndex('n', BY_N)
    const { primary } = groupOf(cluster, '\xff')
    const { id } = primary.state.catalog!.indexes[0]!
    const { pairs } = await readSome(primary.replica.range.entries.scan(entrySpan(id), false), 2, Infinity)
    await primary.submit({
      type: 'editEntries',
      stamp: LAST_STAMP,
      edits: packPairs(pairs.map(([key]) => [key, new Uint8Array()])),
    })
    const { faults } = await (await cluster.admin()).check()
    expect(faults).toEqual(['index n lacks entries for 2 rows; drop it and create it again'])
  }))

test('recover has every index built again', () =>
  onThreePeers(async (cluster, db) => {
    await putDocs(db, numberedDocs(50))
    await db.createIndex('n', { ...BY_N, unique: true })
    expect(await keysOf(db.query('n'))).toHaveLength(50)
    await loseAndRecover(cluster)
    await db.put('a', doc(-1))
    expect(await keysOf(db.query('n'))).toEqual(['a', ...Object.keys(numberedDocs(50))])
    await expectRest(cluster)
    expect(await countEntries(cluster)).toBe(51)
  }))

test('a backup has the definitions, and a restore builds them', async () => {
  let file: Uint8Array[] = []
  let listed: unknown
  await scenario(2, {}, async (_, db) => {
    await putDocs(db, numberedDocs(20))
    await db.createIndex('n', { ...BY_N, unique: true })
    await db.createIndex('words', { prefix: 'm', text: ['n'] })
    ;[file, listed] = [await collect(backUp(db)), await db.indexes()]
  })
  await scenario(1, {}, async (_, db) => {
    async function* open() {
      yield* file
    }
    await db.createIndex('words', BY_N)
    expect([await codeOf(restore(db, open, { force: true })), await db.count()]).toEqual(['REFUSED', 400])
    await db.dropIndex('words')
    expect(await restore(db, open, { force: true })).toEqual({ keys: 420 })
    expect([await db.indexes(), await keysOf(db.search('words', '7'))]).toEqual([listed, ['m1007']])
  })
})

test('a row with too many terms is refused, and fails a build, while many large rows do not', () =>
  scenario(1, {}, async (cluster, db) => {
    const words = (count: number) => ({ n: Array.from({ length: count }, (_, at) => `w${at}`).join(' ') })
    const keyAt = (at: number) => `${'x'.repeat(4000)}${at}`
    const definition = { prefix: 'x', text: ['n'] }
    await putDocs(db, { [keyAt(0)]: words(1100) })
    expect(await codeOf(db.createIndex('n', definition))).toBe('TOO_LARGE')
    await putDocs(db, Object.fromEntries([0, 1, 2].map((at) => [keyAt(at), words(300)])))
    await db.createIndex('n', definition)
    expect(await codeOf(putDocs(db, { [keyAt(3)]: words(1100) }))).toBe('TOO_LARGE')
    expect((await keysOf(db.search('n', 'w*'))).sort()).toEqual([0, 1, 2].map(keyAt))
    await expectRest(cluster)
  }))
