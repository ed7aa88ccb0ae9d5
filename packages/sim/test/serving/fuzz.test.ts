import { Client, encodingsFor, openSession } from '@rangewave/client'
import { type Channel, type Grant, ignoreExpected, PING, Request, type Role } from '@rangewave/protocol'
import type { SimCluster } from '@rangewave/sim'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { expectRest, expectRows, ROWS, scenario } from '../cluster/scenario.js'
import { damage, damaged } from './damage.js'
import { METHODS, visit } from './front-door.js'

// The simulated cluster fails the run if a peer logs an error. For a longer run: FUZZ_SEEDS=50 npx vitest run fuzz
const SEEDS = Array.from({ length: Number(process.env.FUZZ_SEEDS ?? 1) }, (_, index) => index + 1)

/** They lie among `ROWS`, in several ranges, and no few changes turn one into a key of `ROWS`. */
const [A, B, C] = ['k101~~~~a', 'k120~~~~b', 'k138~~~~c']

const CALLS: ((db: Client) => Promise<unknown>)[] = [
  (db) => db.get(A),
  (db) => db.get(C, { consistency: 'stale' }),
  (db) => db.put(B, '{"n":1}'),
  (db) => db.getMany([A, `${A}2`, C]),
  (db) => Promise.all([db.put(A, 'u'), db.del(`${A}2`), db.put(C, 'u', { ifAbsent: true })]),
  (db) => db.del(B, { ifVersion: 3 }),
  (db) => db.putMany([A, `${A}2`].map((key) => ({ key, value: 'v' }))),
  (db) => db.page({ gte: B, limit: 3 }),
  (db) => db.page({ lt: B, limit: 3, reverse: true }),
  (db) => db.count({ gte: A, lt: C }),
  (db) => db.aggregate({ prefix: 'k120', field: 'n' }),
  (db) => db.status(),
  (db) => db.createIndex('n', { prefix: 'k120', fields: ['n'], unique: true, timeout: 500 }),
  (db) => db.queryPage('n', { gte: 0 }),
  (db) => db.estimate({ gte: A, lt: C }),
  (db) => db.quantiles(3),
  async (db) => {
    const snapshot = await db.snapshot({ gte: A, lt: C })
    await Promise.all([snapshot.get(B), snapshot.count(), snapshot.keys().next()]).finally(() => snapshot.close())
  },
  (db) => db.put(`${B}t`, 'brief', { ttl: 500 }),
  (db) => db.increment(`${A}n`),
  (db) => db.lock(B, { ttl: 200, timeout: 500 }).then((lock) => lock.release()),
  async (db) => {
    for await (const { type } of db.watch({ gte: A, lt: C, initial: true, timeout: 500 })) if (type === 'ready') break
  },
  (db) => db.batch([A, `${A}2`].map((key) => ({ type: 'put', key, value: 'w' }))),
  (db) => db.batch([A, B, C].map((key) => ({ type: 'put', key, value: 'x' }))),
  (db) => db.batch([A, C].map((key) => ({ type: 'del', key, ifVersion: key === C ? 1 : undefined }))),
  (db) => db.transaction((tx) => Promise.all([tx.get(A), tx.get(C)])),
  (db) =>
    db.transaction(async (tx) => {
      for await (const { key } of tx.range({ prefix: C })) tx.del(key)
      tx.put(A, (await tx.get(B)) ?? 'y')
    }),
]

/** Makes every call as a real client. Each request is sent damaged first, so that it meets the ticket and the commit while they are new. */
async function callWithDamage(cluster: SimCluster, role: Role, seed: number, rounds: number, grant?: Grant) {
  const methods = new Set<string>()
  const ports = cluster.world.machine('fuzzer').boot({ address: '', role, grant })
  const plans = fc.sample(fc.array(fc.array(damage, { minLength: 1, maxLength: 2 }), { maxLength: 4 }), {
    seed,
    numRuns: 1499,
  })
  const dial = ports.transport.dial.bind(ports.transport)
  let sent = 0
  ports.transport.dial = async (to, protocol): Promise<Channel> => {
    const channel = await dial(to, protocol)
    const send = channel.send.bind(channel)
    channel.send = (frame) => {
      const request = Request.decode(frame)
      // One opens every channel, and damage that closed the channel there would keep the calls from being tried.
      if (request.method === PING.name) return send(frame)
      methods.add(request.method)
      // A guard answers a tick later, by when the next damaged frame may have closed the channel, and no session would open.
      if (grant && request.method === 'hello') return send(frame)
      // With another id, the client ignores the reply.
      const twin = Request.encode({ ...request, id: 2 ** 30 })
      for (const plan of plans[sent++ % plans.length]!) send(plan.reduce(damaged, twin))
      send(frame)
    }
    return channel
  }
  const seeds = cluster.running().map(({ address }) => ({ address }))
  const session = await openSession(ports, cluster.tunables, Array(4).fill(seeds).flat(), 10_000)
  for (const call of Array<typeof CALLS>(rounds).fill(CALLS).flat()) {
    // A damaged ticket can spoil a client's own later writes, so each call has a client of its own.
    await call(new Client(session, encodingsFor<string, string>(), 500, async () => {})).catch(ignoreExpected)
  }
  session.rpc.close()
  return [...methods]
}

test.each(SEEDS)('damaged requests harm no peer and no other key, seed %i', (seed) =>
  scenario(4, { seed }, async (cluster, db) => {
    const methods = await callWithDamage(cluster, 'write', seed, 20)
    expect(methods).toEqual(
      expect.arrayContaining([
        'write',
        'scan',
        'commit',
        'prepare',
        'decide',
        'validate',
        'increment',
        'lockStep',
        'beginWatch',
        'pollWatch',
        'changeCatalog',
        'scanEntries',
        'estimate',
        'openSnapshot',
        'getCaptured',
      ]),
    )

    await cluster.world.sleep(10_000)
    await expectRest(cluster)
    expect(cluster.running()).toHaveLength(4)
    const found = await Promise.all(ROWS.map(async ({ key }) => ({ key, value: await db.get(key) })))
    expect(found).toEqual(ROWS)
    // No lock is left behind, anywhere.
    await db.batch([A, B, C].map((key) => ({ type: 'put', key, value: 'after' })))
    expect(await db.count()).toBe((await db.page({ limit: 5000 })).entries.length)
  }),
)

test.each(SEEDS)('nothing that a read token sends changes a key, seed %i', (seed) =>
  scenario(4, { seed }, async (cluster, db) => {
    await callWithDamage(cluster, 'read', seed, 8)
    await expectRest(cluster)
    await expectRows(db)
  }),
)

test.each(SEEDS)('nothing that a scoped token sends changes a key outside its prefixes, seed %i', (seed) =>
  scenario(4, { seed }, async (cluster, db) => {
    await callWithDamage(cluster, 'write', seed, 4, { name: 'fuzzer', prefixes: [A, B, C] })
    await cluster.world.sleep(10_000)
    await expectRest(cluster)
    const outside = (await db.page({ limit: 5000 })).entries.filter(
      ({ key }) => ![A, B, C].some((own) => key.startsWith(own)),
    )
    expect(outside).toMatchObject(ROWS)
  }),
)

test.each(SEEDS)('random frames and bodies harm nothing, seed %i', (seed) =>
  scenario(2, { seed }, async (cluster, db) => {
    const names = METHODS.filter(({ protocol }) => protocol === 'data').map(({ name }) => name)
    const key = fc.oneof(fc.constantFrom('', A, C, '\u0100'), fc.string({ unit: 'binary' }))
    const routing = fc.record(
      { key, below: fc.boolean(), stale: fc.boolean(), range: key, timeoutMs: fc.nat() },
      { requiredKeys: [] },
    )
    const requests = fc.tuple(fc.constantFrom(...names), fc.uint8Array({ maxLength: 6 }), routing)
    const { ask } = await visit(cluster, cluster.machines[0]!, 'write')
    const outcomes = await Promise.all(fc.sample(requests, { seed, numRuns: 500 }).map((request) => ask(...request)))
    expect(outcomes).not.toContain('closed')

    for (const frame of fc.sample(fc.uint8Array(), { seed, numRuns: 100 })) {
      const { channel, ask } = await visit(cluster, cluster.machines[1]!, 'write')
      channel.send(frame)
      expect(await ask('ping')).toBe('closed')
    }
    await expectRest(cluster)
    await expectRows(db)
  }),
)
