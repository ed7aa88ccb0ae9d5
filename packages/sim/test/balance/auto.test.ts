import { storedBy } from '@rangewave/cli'
import { maxOverMean } from '@rangewave/sim'
import { expect, it } from 'vitest'
import { keyAt, withCluster } from './rig.js'

const SLOW_MOVES = { pieceBytesMax: 1000, moveBytesPerSecond: 2000 }

it('spreads a sorted import by its bytes, names the tail meanwhile, and does not chase it', () =>
  withCluster(1, { peers: 6, keys: 0 }, async ({ db, world, drive, stop, notes, moved }) => {
    let written = 0
    await drive(25, () =>
      db.putMany(Array.from({ length: 10 }, () => ({ key: `log/${keyAt(written++)}`, value: 'v'.repeat(100) }))),
    )
    await world.sleep(20_000)
    expect(await notes()).toEqual([expect.stringMatching(/^rising tail near "log\/key/)])
    await stop()
    await world.sleep(20_000)
    expect(maxOverMean(storedBy(await db.status()))).toBeLessThan(1.4)
    expect(await moved()).toBeLessThan(1.5 * written)
    expect(await notes()).toEqual([])
  }))

it('leaves a tiny store and a trickle of requests alone', async () => {
  for (const [keys, perSecond] of [
    [20, 300],
    [2000, 20],
  ] as const) {
    await withCluster(2, { peers: 4, keys }, async ({ db, world, drive, anyOf, moved }) => {
      await drive(perSecond, () => db.get(anyOf(0, keys / 5)))
      await world.sleep(15_000)
      expect(await moved()).toBe(0)
    })
  }
})

it('moves nothing for five minutes of steady gets and scans', () =>
  withCluster(
    3,
    { peers: 4, keys: 2000, tunables: { tickMs: 1000, maintenanceMs: 2000 } },
    async ({ db, world, drive, anyOf, moved }) => {
      await drive(30, async () => {
        if (world.random() < 0.5) await db.get(anyOf(0, 2000))
        else for await (const key of db.keys({ gte: anyOf(0, 2000), limit: 20 })) void key
      })
      await world.sleep(300_000)
      expect(await moved()).toBe(0)
    },
  ))

it.each(['auto', 'nixmig'] as const)('%s names a key that is hot with writes, and comes to rest', (policy) =>
  withCluster(4, { policy, peers: 4, keys: 2000 }, async ({ cluster, db, world, drive, anyOf, notes, moved }) => {
    const logged: string[] = []
    cluster.logListeners.push(({ level, message }) => level === 'warn' && logged.push(message))
    await drive(200, () => (world.random() < 0.8 ? db.put(keyAt(777), 'v') : db.get(anyOf(0, 2000))))
    await world.sleep(25_000)
    const before = await moved()
    await world.sleep(20_000)
    expect(await moved()).toBe(before)
    expect(await notes()).toEqual([expect.stringContaining(`hot key "${keyAt(777)}"`)])
    expect(logged).toContain('balancing cannot cure a hot key')
  }),
)

it('spreads stale reads of a hot key over its copies', () =>
  withCluster(5, { replicas: 3, peers: 3, keys: 100 }, async ({ db, drive, shares }) => {
    await drive(300, () => db.get(keyAt(7), { consistency: 'stale' }))
    expect(Math.max(...(await shares(2000)))).toBeLessThan(1.25)
  }))

it('gives a peer of greater capacity more of the work', () =>
  withCluster(6, { peers: 2, keys: 2000 }, async ({ cluster, db, world, drive, anyOf, shares }) => {
    await cluster.grow(3, { capacity: 4 })
    await drive(400, () => db.get(anyOf(0, 2000)))
    await world.sleep(25_000)
    // Its fair share is 4 of 6, or twice the mean.
    expect((await shares(5000))[2]).toBeGreaterThan(1.7)
  }))

it('says when the cluster needs more peers, evens out, and comes to rest', () =>
  withCluster(7, { threshold: 30, peers: 3, keys: 2000 }, async ({ db, world, drive, anyOf, notes, moved }) => {
    await drive(240, () => db.get(anyOf(0, 2000)))
    await world.sleep(40_000)
    expect(await notes()).toEqual([expect.stringContaining('needs more peers')])
    const evened = await moved()
    await world.sleep(30_000)
    expect(await moved()).toBe(evened)
  }))

it('paces a handoff, stops it at a pause, and goes on after a resume', () =>
  withCluster(
    8,
    { policy: 'nixmig', peers: 2, keys: 2000, tunables: SLOW_MOVES },
    async ({ db, admin, world, drive, anyOf, moved }) => {
      await drive(200, () => db.get(anyOf(0, 1000)))
      while ((await moved()) === 0) await world.sleep(200)
      await world.sleep(3000)
      await admin.pauseBalancing(true)
      await world.sleep(1000)
      const atPause = await moved()
      expect(atPause * 110).toBeLessThan(5 * SLOW_MOVES.moveBytesPerSecond)
      await world.sleep(8000)
      expect(await moved()).toBe(atPause)
      await admin.pauseBalancing(false)
      await world.sleep(5000)
      expect(await moved()).toBeGreaterThan(atPause)
    },
  ))

it('lets a peer join, and another leave, in the middle of a long wave', () =>
  withCluster(
    9,
    { policy: 'nixmig', peers: 2, keys: 4000, tunables: SLOW_MOVES },
    async ({ cluster, db, world, drive, anyOf, moved }) => {
      await drive(200, () => db.get(anyOf(0, 2000)))
      while ((await moved()) === 0) await world.sleep(200)
      // At this pace the wave would take most of a minute.
      let startMs = world.nowMs
      await cluster.grow(3)
      expect(world.nowMs - startMs).toBeLessThan(4000)
      while (!(await db.status()).ranges.some(({ moving }) => moving)) await world.sleep(200)
      startMs = world.nowMs
      await (await cluster.admin(cluster.machines[1])).leave()
      expect(world.nowMs - startMs).toBeLessThan(8000)
    },
  ))

it.each(['auto', 'nixmig'] as const)('%s frees the locks of a wave whose peer has died', (policy) =>
  withCluster(10, { policy, peers: 5, keys: 4000 }, async ({ cluster, db, world, drive, stop, anyOf, shares }) => {
    const { ranges } = await db.status()
    const first = cluster.machines.find(({ peer }) => peer === ranges[0]!.primary)!
    let begun = false
    cluster.logListeners.push(({ message }) => (begun ||= message === 'handoff begun' || message === 'split marked'))
    await drive(300, () => db.get(anyOf(0, 200)))
    while (!begun) await world.sleep(1)
    cluster.crash(first)
    await cluster.start(first).ready
    await world.sleep(25_000)
    expect(Math.max(...(await shares(4000)))).toBeLessThan(1.6)
    await stop()
  }),
)
