import { sum } from '@rangewave/protocol'
import { collect, type SimCluster } from '@rangewave/sim'
import { backUp, Client, encodingsFor, openSession } from '@rangewave/client'
import { expect, test } from 'vitest'
import { codeOf, groupOf, ROWS, scenario } from '../cluster/scenario.js'
import { MOVES, onThreePeers } from '../coordination/rig.js'

async function reader(cluster: SimCluster) {
  const ports = cluster.world.machine('reader').boot({ address: '', role: 'read' })
  const session = await openSession(
    ports,
    cluster.tunables,
    cluster.running().map(({ address }) => ({ address })),
    10_000,
  )
  return new Client(session, encodingsFor<string, string>(), 10_000, async () => session.rpc.close())
}

const MOVES_THAT_KEEP_PEERS = Object.entries(MOVES).filter(([name]) => name !== 'a failover')

test.each(MOVES_THAT_KEEP_PEERS)('a read-only token reads one moment after writes and %s', (_, move) =>
  onThreePeers(async (cluster, db) => {
    await db.put('m', '{"n":5}', { ttl: 3000 })
    const snapshot = await (await reader(cluster)).snapshot({ gte: 'k1001' })
    await db.deleteRange({ prefix: 'k' })
    await db.put('m2', '{"n":1}')
    await move(cluster)
    await cluster.world.sleep(40_000)

    const keys = [...ROWS.slice(1).map(({ key }) => key), 'm']
    expect(await collect(snapshot.keys())).toEqual(keys)
    expect(await collect(snapshot.keys({ lt: 'm', reverse: true, limit: 300 }))).toEqual(keys.slice(-301, -1).reverse())
    expect(await collect(snapshot.range({ prefix: 'm' }))).toMatchObject([
      { value: '{"n":5}', ttl: expect.any(Number) },
    ])
    expect(await snapshot.getMany(['m2', 'k1399', 'k1001', 'k1399'])).toEqual([undefined, 'v399', 'v1', 'v399'])
    expect([await snapshot.count({ prefix: 'k' }), (await snapshot.aggregate({ field: 'n' })).sum]).toEqual([399, 5])
    expect(await codeOf(snapshot.get('k1000'))).toBe('INVALID_ARGUMENT')
    expect(await codeOf(db.get('m', { snapshot } as never))).toBe('INVALID_ARGUMENT')
  }),
)

test('a snapshot ends when it is closed, outlives its ttl or loses a holder', () =>
  onThreePeers(async (cluster, db) => {
    const [closed, brief, lost] = await Promise.all([db.snapshot(), db.snapshot({ ttl: 1000 }), db.snapshot()])
    await closed.close()
    await cluster.world.sleep(1000)
    const victim = groupOf(cluster, 'm').machines[0]!
    cluster.crash(victim)
    await cluster.start(victim).ready
    const codes = [closed, brief, lost].flatMap((each) => [codeOf(each.get('m')), codeOf(collect(each.range()))])
    expect(await Promise.all(codes)).toEqual([...Array(4).fill('CLOSED'), 'UNAVAILABLE', 'UNAVAILABLE'])
    expect(await (await db.snapshot({ gt: 'b', lt: 'a' })).count()).toBe(0)
    expect(await codeOf(db.snapshot({ ttl: 3_600_001 }))).toBe('INVALID_ARGUMENT')
  }))

const byRange = async (db: Client) =>
  db.transaction(async (tx) => sum((await collect(tx.range({ prefix: 'k' }))).map(({ value }) => Number(value))))

/** Its later runs read a key that the first did not. */
function byKeys(db: Client) {
  let runs = 0
  return db.transaction(async (tx) => {
    if (runs++ > 0) await tx.get('z')
    let total = 0
    for (const { key } of ROWS) total += Number(await tx.get(key))
    return total
  })
}

test.each([byRange, byKeys])('a long read-only transaction succeeds beside transfers, case %#', (audit) =>
  onThreePeers(async (cluster, db) => {
    await db.putMany(ROWS.map(({ key }) => ({ key, value: '10' })))
    let transfers = 0
    let isOver = false
    const transfer = async (from: string, to: string) => {
      for (; !isOver; transfers++) {
        await db.transaction(async (tx) => {
          tx.put(from, String(Number(await tx.get(from)) - 1))
          tx.put(to, String(Number(await tx.get(to)) + 1))
        })
      }
    }
    const busy = Promise.all([0, 1, 2, 3].map((at) => transfer(ROWS[at]!.key, ROWS[399 - at]!.key)))
    expect(await audit(await reader(cluster)).finally(() => (isOver = true))).toBe(4000)
    await busy
    expect(transfers).toBeGreaterThan(4)
  }),
)

test('with no room for a snapshot, a read-only transaction runs again without, and a backup still begins', () =>
  scenario(1, {}, async (_, db) => {
    for (let count = 0; count < 256; count++) await db.snapshot({ prefix: 'other' })
    let runs = 0
    await db.transaction(async (tx) => {
      await collect(tx.range({ prefix: 'k' }))
      if (runs++ === 0) await db.del('k1000')
    })
    expect(runs).toBe(2)
    expect(await collect(backUp(db))).not.toEqual([])
  }))
