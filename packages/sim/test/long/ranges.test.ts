import { expect, test } from 'vitest'
import { keyAt, withCluster } from '../balance/rig.js'

const MINUTE_MS = 60_000
/** Slow timers make the hour cheap to simulate. */
const tunables = { tickMs: 500, maintenanceMs: 2000, gossipMs: 2000, loadFloor: 3, replicasKeptMax: 12 }

test('an hour of a hot spot that jumps every minute leaves the number of ranges level', () =>
  withCluster(1, { peers: 5, keys: 4000, tunables }, async ({ db, world, drive, anyOf }) => {
    const counts: number[] = []
    for (let minute = 0; minute < 60; minute++) {
      const first = Math.floor(world.random() * 3900)
      await drive(30, () => db.get(anyOf(first, first + 100)))
      await world.sleep(MINUTE_MS)
      counts.push((await db.status()).ranges.length)
    }
    expect(Math.max(...counts.slice(0, 20))).toBeGreaterThan(25)
    expect(Math.max(...counts.slice(40))).toBeLessThan(1.15 * Math.max(...counts.slice(0, 40)))
  }))

test('gives a key that takes all reads more copies, never reads an old value from them, and drops them when it cools', () =>
  withCluster(4, { replicas: 3, peers: 8, keys: 2000 }, async ({ db, world, drive, stop, shares }) => {
    const key = keyAt(777)
    let acknowledged = 0
    await db.put(key, '0')
    await drive(800, async () => {
      const least = acknowledged
      expect(Number(await db.get(key))).toBeGreaterThanOrEqual(least)
    })
    for (let count = 1; count <= 100; count++) {
      await db.put(key, `${count}`)
      acknowledged = count
      await world.sleep(200)
    }
    expect(Math.max(...(await shares(2000)))).toBeLessThan(1.4)
    const learners = async () => (await db.status()).ranges.flatMap((range) => range.learners).length
    expect(await learners()).toBeGreaterThan(2)
    await stop()
    await world.sleep(30_000)
    expect(await learners()).toBe(0)
  }))

test('moves nothing under a pause, and then spreads a hot spot by copying little more than its keys', () =>
  withCluster(8, { replicas: 3, peers: 8, keys: 8000 }, async ({ db, admin, world, drive, anyOf, moved, shares }) => {
    await world.sleep(30_000)
    await admin.pauseBalancing(true)
    await world.sleep(2000)
    const before = await moved()
    await drive(800, () => db.get(anyOf(3000, 3200)))
    await world.sleep(6000)
    expect([await moved(), Math.max(...(await shares(1000))) > 3]).toEqual([before, true])
    await admin.pauseBalancing(false)
    await world.sleep(8000)
    expect(Math.max(...(await shares(4000)))).toBeLessThan(1.3)
    expect((await moved()) - before).toBeLessThan(400)
  }))
