import { backUp, type Client, type Session } from '@rangewave/client'
import { ABORT, DECIDE, DONE, INCREMENT, keyAfter, packRwSet, PREPARE } from '@rangewave/protocol'
import { expect, test } from 'vitest'
import { expectRest, expectRows, ROWS, scenario } from '../cluster/scenario.js'
import { all, GRANT, holder, outcomeOf } from './rig.js'

const keysOf = async (rows: AsyncIterable<{ key: string }>) => (await all(rows)).map(({ key }) => key)

test.each([
  ['by the shortest way', undefined],
  ['through one peer', 3],
])('every call works within the prefixes, and no frame shows anything else: %s', (_, only) =>
  scenario(4, { policy: 'auto', rangeBytes: 4000 }, async (cluster, root) => {
    await root.putMany(
      ROWS.filter(({ key }) => !/^k1(1|32)/.test(key)).map(({ key }) => ({ key, value: `{"mail":"private ${key}"}` })),
    )
    await root.createIndex('mail', { prefix: 'k1', fields: ['mail'], unique: true })
    await cluster.world.sleep(12_000)
    await expectRest(cluster)
    const bounds = (await root.status()).ranges.map(({ lo }) => Buffer.from(lo, 'hex').toString('latin1'))
    expect(bounds).toEqual(expect.arrayContaining([/^k12/, /private/].map((each) => expect.stringMatching(each))))

    const { db, received } = await holder(cluster, GRANT, only === undefined ? undefined : cluster.machines[only])
    const prefix = 'k11'
    const watch = db.watch({ prefix })
    expect((await watch.next()).value).toMatchObject({ type: 'ready' })
    await Promise.all([db.put('k1100', '{"n":1}'), db.put('k1101', '{"n":2}'), db.del('k1102')])
    expect((await watch.next()).value).toMatchObject({ type: 'put', key: 'k1100' })
    await watch.return()
    expect(await db.getMany(['k1100', 'k1102', 'k1320'])).toEqual(['{"n":1}', undefined, 'v320'])
    expect(await db.get('k1199', { consistency: 'stale' })).toBe('v199')
    expect(await db.count({ prefix })).toBe(99)
    expect(await keysOf(db.range({ prefix, reverse: true }))).toHaveLength(99)
    expect((await db.aggregate({ prefix, field: 'n' })).sum).toBe(3)
    expect((await db.estimate({ prefix })).keys).toBe(99)
    expect(await db.quantiles(3, { prefix })).toHaveLength(2)
    expect((await db.increment('k11n', 5)).value).toBe(5)
    await (await db.lock('k11/lock')).release()
    await db.batch(['k1103', 'k1198', 'k1329'].map((key) => ({ type: 'put', key, value: 'batch' })))
    await db.transaction(async (tx) => {
      for await (const { key } of tx.range({ prefix: 'k132' })) tx.del(key)
      tx.put('k1104', (await tx.get('k1198')) ?? '')
    })
    expect(await db.transaction((tx) => Promise.all([tx.get('k1199'), tx.get('k1320')]))).toEqual(['v199', undefined])
    const snapshot = await db.snapshot({ prefix })
    expect(await db.deleteRange({ prefix: 'k119' })).toEqual({ deleted: 10 })
    expect([await snapshot.get('k1199'), await snapshot.count()]).toEqual(['v199', 100])
    await snapshot.close()
    await db.createIndex('n', { prefix, fields: ['n'] })
    await db.createIndex('words', { prefix: 'k110', text: ['n'] })
    expect(await keysOf(db.query('n', { gte: 2 }))).toEqual(['k1101'])
    expect(await keysOf(db.search('words', '1'))).toEqual(['k1100'])
    expect((await db.indexes()).map(({ name }) => name)).toEqual(['n', 'words'])
    expect(await db.dropIndex('n')).toEqual({ dropped: true })

    const clash = '{"mail":"private k1250"}'
    const hidden = { code: 'CONDITION_FAILED', message: expect.stringMatching(/"k1105".*another row$/) }
    await expect(db.put('k1105', clash)).rejects.toMatchObject(hidden)
    await expect(
      db.batch(['k1105', 'k1321'].map((key, at) => ({ type: 'put', key, value: at ? '' : clash }))),
    ).rejects.toMatchObject(hidden)
    await expect(root.put('k1105', clash)).rejects.toThrow('"k1250"')

    // A prefix ends at k12 or k133, so those two may show. The tag of the field after one may read as a 2.
    expect(received.join(' ').match(/private|k10\d|k12\d|k13[014-9]|k133[013-9]/g)).toBeNull()
  }),
)

test('a call that reaches outside is refused whole, and changes nothing', () =>
  scenario(4, {}, async (cluster, root) => {
    await root.createIndex('wider', { prefix: 'k1', text: ['a'] })
    const { nextPageToken: pageToken } = await root.page({ gte: 'k1100', limit: 1 })
    const wide = root.watch({ prefix: 'k1' })
    const { cursor } = (await wide.next()).value!
    await wide.return()

    const over = { gte: 'k1100', lt: 'k1330' }
    const rows = ['k1100', 'k1199', 'k1250'].map((key) => ({ key, value: 'changed' }))
    const calls: Record<string, (db: Client) => Promise<unknown>> = {
      get: (db) => db.get('k1250'),
      getMany: (db) => db.getMany(['k1100', 'k12']),
      put: (db) => db.put('k1', 'changed'),
      del: (db) => db.del('k1250'),
      increment: (db) => db.increment('k12n'),
      putMany: (db) => db.putMany(rows),
      batch: (db) => db.batch(rows.map((row) => ({ type: 'put', ...row }))),
      transaction: (db) => db.transaction((tx) => rows.forEach(({ key, value }) => tx.put(key, value))),
      readingTransaction: (db) => db.transaction((tx) => all(tx.range({ ...over, limit: 1 }))),
      range: (db) => db.range({ ...over, limit: 1 }).next(),
      keys: (db) => db.keys({ lt: 'k1150', reverse: true }).next(),
      page: (db) => db.page({ pageToken }),
      deleteRange: (db) => db.deleteRange(over),
      count: (db) => db.count(over),
      aggregate: (db) => db.aggregate({ ...over, field: 'a' }),
      estimate: (db) => db.estimate(),
      quantiles: (db) => db.quantiles(2, over),
      snapshot: (db) => db.snapshot(over),
      watch: (db) => db.watch({ ...over, initial: true }).next(),
      resumedWatch: (db) => db.watch({ prefix: 'k1', cursor }).next(),
      lock: (db) => db.lock('k12'),
      createIndex: (db) => db.createIndex('new', { prefix: 'k1', fields: ['a'] }),
      dropIndex: (db) => db.dropIndex('wider'),
      search: (db) => db.search('wider', 'a').next(),
      query: (db) => db.queryPage('wider'),
      status: (db) => db.status(),
      backup: (db) => all(backUp(db)),
    }
    const { db: warm } = await holder(cluster, GRANT)
    await Promise.all(GRANT.prefixes.map((prefix) => warm.count({ prefix })))
    for (const [name, call] of Object.entries(calls)) {
      const { db: cold } = await holder(cluster, GRANT)
      expect([await outcomeOf(call(cold)), await outcomeOf(call(warm))], name).toEqual(['out of scope', 'out of scope'])
    }
    expect(await Promise.all(['k1100', 'k1250', 'k1101'].map((key) => outcomeOf(warm.get(key))))).toEqual([
      'ok',
      'out of scope',
      'ok',
    ])
    const { db: reader } = await holder(cluster, GRANT, undefined, 'read')
    expect([await reader.get('k1100'), await outcomeOf(reader.del('k1100'))]).toEqual(['v100', 'UNAUTHORIZED'])
    await expectRows(root)
  }))

test("another's ticket gives no result of theirs, and another's commit cannot be ended", () =>
  scenario(1, {}, async (cluster, root) => {
    const [victim, { session: other }] = [(await cluster.session()).session, await holder(cluster, GRANT)]
    const call = () => victim.router.within(5000)
    const ticket = (sequence: number) => ({ client: 'known', slot: 0, sequence, stampMs: victim.ports.clock.now() })
    const add = async ({ router }: Session, key: string, by: number) =>
      (await router.toKey(INCREMENT, { key }, { ...ticket(1), key, by }, call())).value
    expect([await add(victim, 'private', 42), await add(other, 'k11n', 1), await add(other, 'k11n', 1)]).toEqual([
      42, 1, 1,
    ])

    const [id, key] = ['0123456789abcdef', 'private']
    const span = { lo: key, hi: keyAfter(key) }
    const rwSet = packRwSet({ writes: [{ key, value: Buffer.from('committed') }], reads: [], spans: [] })
    await victim.router.toKey(
      PREPARE,
      { key },
      { ...ticket(2), barrier: false, part: { id, anchor: key, ...span, rwSet } },
      call(),
    )
    await other.router.toKey(ABORT, { key: 'k11' }, { id, parts: [] }, call())
    const decided = await victim.router.toKey(DECIDE, { key }, { ...ticket(3), id, anchor: key, parts: [span] }, call())
    expect([decided.result, await root.get(key)]).toEqual([DONE, 'committed'])
  }))

test('a commit and a retry hold though peers take the client for different tokens, as when it has two', () =>
  scenario(1, {}, async (cluster, root) => {
    const { session: one } = await holder(cluster, GRANT)
    const { session: other } = await holder(cluster, { name: 'next', prefixes: GRANT.prefixes.toReversed() })
    const call = () => one.router.within(5000)
    const ticket = (sequence: number) => ({ client: 'same', slot: 0, sequence, stampMs: one.ports.clock.now() })
    const increment = { ...ticket(1), key: 'k11n', by: 1 }
    for (const { router } of [one, other]) await router.toKey(INCREMENT, { key: increment.key }, increment, call())

    const [id, key] = ['0123456789abcdef', 'k11c']
    const span = { lo: key, hi: keyAfter(key) }
    const rwSet = packRwSet({ writes: [{ key, value: Buffer.from('committed') }], reads: [], spans: [] })
    const part = { id, anchor: key, ...span, rwSet }
    await one.router.toKey(PREPARE, { key }, { ...ticket(2), barrier: false, part }, call())
    await other.router.toKey(DECIDE, { key }, { ...ticket(3), id, anchor: key, parts: [span] }, call())
    expect(await root.getMany([increment.key, key])).toEqual(['1', 'committed'])
  }))
