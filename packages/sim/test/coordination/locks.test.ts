import type { Client, LockOptions } from '@rangewave/client'
import { clientOf, type SimCluster } from '@rangewave/sim'
import { expect, test } from 'vitest'
import { codeOf, groupOf, scenario } from '../cluster/scenario.js'
import { loseAndRecover, MOVES, onThreePeers, replicasOf } from './rig.js'

/** Has clients ask for `m` one after another. Each holds it for a moment, and `holds` gets them in turn. */
async function queueUp(cluster: SimCluster, count: number, options: LockOptions = {}) {
  const holds: { waiter: number; token: number }[] = []
  const hold = async (db: Client, waiter: number) => {
    const { token, release } = await db.lock('m', options)
    holds.push({ waiter, token })
    await cluster.world.sleep(20)
    await release()
  }
  const turns = []
  for (let waiter = 0; waiter < count; waiter++) {
    turns.push(hold(await cluster.client(), waiter))
    await cluster.world.sleep(100)
  }
  return { holds, done: Promise.all(turns) }
}

function expectRising(tokens: number[]) {
  expect(tokens).toEqual([...new Set(tokens)].sort((a, b) => a - b))
}

test('waiters get a lock in the order in which they asked, however many ttls they wait, and without delay', () =>
  onThreePeers(async (cluster, db) => {
    const first = await db.lock('m', { ttl: 1000 })
    const { holds, done } = await queueUp(cluster, 5, { ttl: 1000 })
    await cluster.world.sleep(5000)
    expect([holds, first.signal.aborted, await db.get('m')]).toEqual([[], false, undefined])
    const releasedMs = cluster.world.nowMs
    const releasing = first.release()
    expect(first.signal.aborted).toBe(true)
    await Promise.all([releasing, done, first.release()])
    expect(cluster.world.nowMs - releasedMs).toBeLessThan(5 * 60)
    expect(holds.map(({ waiter }) => waiter)).toEqual([0, 1, 2, 3, 4])
    expectRising([first, ...holds].map(({ token }) => token))
  }))

test.each(Object.entries(MOVES))('a lock and its queue survive %s', (_, move) =>
  onThreePeers(async (cluster, db) => {
    const first = await db.lock('m', { ttl: 5000 })
    const { holds, done } = await queueUp(cluster, 3, { ttl: 5000 })
    await move(cluster)
    await cluster.world.sleep(8000)
    expect([holds, first.signal.aborted]).toEqual([[], false])
    await first.release()
    await done
    expect(holds.map(({ waiter }) => waiter)).toEqual([0, 1, 2])
    expectRising([first, ...holds].map(({ token }) => token))
  }),
)

test('a holder that is cut off aborts before the next one holds, with its clock 10% slow and the peers 10% fast', () =>
  onThreePeers(async (cluster) => {
    const { world } = cluster
    for (const machine of cluster.machines) cluster.crash(machine)
    await Promise.all(cluster.machines.map((machine) => cluster.start(machine, {}, { clockRate: 1.1 }).ready))
    const next = await cluster.client()
    for (const heldMs of [10, 700, 1100, 2500]) {
      const session = await cluster.session({ clockRate: 0.9 })
      const { signal, token } = await clientOf(session).lock('m', { ttl: 3000 })
      const taking = next.lock('m')
      await world.sleep(heldMs)
      world.network.partition([session.machine], cluster.machines)
      const cutMs = world.nowMs
      const taken = await taking
      expect(signal.reason).toMatchObject({ code: 'UNAVAILABLE' })
      expect(world.nowMs - cutMs).toBeLessThan(3000)
      expect(taken.token).toBeGreaterThan(token)
      await taken.release()
    }
  }))

test('a holder that was stopped learns of its loss only when it wakes, and has the lower token', () =>
  onThreePeers(async (cluster, db) => {
    const session = await cluster.session()
    const stopped = await clientOf(session).lock('m', { ttl: 1000 })
    session.machine.stall(3000)
    const next = await db.lock('m')
    expect([stopped.signal.aborted, next.token > stopped.token]).toEqual([false, true])
    await cluster.world.sleep(3000)
    expect(stopped.signal.aborted).toBe(true)
    await stopped.release()
    expect(await codeOf(db.lock('m', { timeout: 300 }))).toBe('CONFLICT')
    expect(next.signal.aborted).toBe(false)
  }))

test('a wait that ends by its timeout or its signal gives up its place', () =>
  onThreePeers(async (cluster, db) => {
    const { world } = cluster
    const controller = new AbortController()
    const first = await db.lock('m', { signal: controller.signal, timeout: 500 })
    for (const timeout of [50, 1000, 7000]) {
      const startMs = world.nowMs
      expect(await codeOf(db.lock('m', { timeout }))).toBe('CONFLICT')
      expect(world.nowMs - startMs).toBeCloseTo(timeout, -2)
    }
    world.after(500, () => controller.abort())
    expect(await codeOf(db.lock('m', { signal: controller.signal }))).toBe('ABORTED')
    expect(first.signal.aborted).toBe(false)
    await first.release()
    expect(await codeOf(db.lock('m', { timeout: 100 }))).toBe('ok')
  }))

test('close() releases the locks that a client holds, and ends its waits', () =>
  onThreePeers(async (cluster, db) => {
    const other = await cluster.client()
    const held = await db.lock('m')
    const waiting = codeOf(db.lock('m'))
    await cluster.world.sleep(100)
    await db.close()
    expect([held.signal.reason.code, await waiting, await codeOf(db.lock('m'))]).toEqual(['CLOSED', 'CLOSED', 'CLOSED'])
    expect(await codeOf(other.lock('m', { timeout: 100 }))).toBe('ok')
  }))

test("a dead holder's lock is dropped from every replica, though nobody asks for it", () =>
  onThreePeers(async (cluster) => {
    const session = await cluster.session()
    await clientOf(session).lock('m', { ttl: 1000 })
    session.machine.crash()
    const held = () => replicasOf(cluster, 'm').map(({ locks }) => locks.holder('m') !== undefined)
    await cluster.world.sleep(600)
    expect(held()).toEqual([true, true, true])
    await cluster.world.sleep(2000)
    expect(held()).toEqual([false, false, false])
  }))

test('recover drops a lock, and the next token is still higher', () =>
  onThreePeers(async (cluster, db) => {
    const before = await db.lock('m', { ttl: 100_000 })
    await cluster.world.sleep(500)
    await loseAndRecover(cluster)
    const after = await db.lock('m', { timeout: 5000 })
    expect(after.token).toBeGreaterThan(before.token)
    await cluster.world.sleep(25_000)
    expect([before.signal.aborted, after.signal.aborted]).toEqual([true, false])
  }))

test('tokens rise even when recover finds no replica of their range', () =>
  onThreePeers(
    async (cluster, db) => {
      for (let count = 0; count < 20; count++) await db.put('m', '')
      const before = await db.lock('m', { ttl: 1000 })
      expect(groupOf(cluster, 'm').machines).toHaveLength(1)
      await loseAndRecover(cluster)
      expect((await db.lock('m')).token).toBeGreaterThan(before.token)
    },
    { replicas: 1 },
  ))

test('a join that arrives after its owner has come and gone holds up the next only briefly', () =>
  scenario(3, {}, async (cluster, db) => {
    const { session, close } = await cluster.session()
    const { router } = session
    const toKey = router.toKey.bind(router)
    let resendJoin: (() => Promise<unknown>) | undefined
    router.toKey = (method, position, input, call) => {
      resendJoin ??= () => toKey(method, position, input, router.within(1000))
      return toKey(method, position, input, call)
    }
    const first = await clientOf({ session, close }).lock('m', { ttl: 600_000 })
    await resendJoin!()
    expect(await codeOf(db.lock('m', { timeout: 30_000 }))).toBe('CONFLICT')
    await first.release()
    await resendJoin!()
    expect((await db.lock('m', { timeout: 12_000 })).token).toBeGreaterThan(first.token)
  }))
