import { describe, expect, it } from 'vitest'
import { withCluster } from './rig.js'

describe('a hot spot on a small cluster', () => {
  it.each([
    ['nixmig', 1.5],
    ['nix', 1.5],
    ['mig', 2.1],
    ['item', 4],
  ] as const)('is spread by %s', (policy, peakMax) =>
    withCluster(1, { policy, peers: 8, keys: 2000 }, async ({ db, world, drive, anyOf, shares }) => {
      await drive(400, () => db.get(anyOf(1030, 1230)))
      await world.sleep(30_000)
      expect(Math.max(...(await shares(5000)))).toBeLessThan(peakMax)
      const { balance } = await db.status()
      if (policy === 'nix') expect(balance.mig).toBe(0)
      if (policy === 'mig') expect(balance.nix).toBe(0)
    }),
  )

  it('stays where it is under off', () =>
    withCluster(1, { policy: 'off', peers: 4, keys: 2000 }, async ({ db, drive, anyOf, shares, moved }) => {
      await drive(300, () => db.get(anyOf(1100, 1200)))
      expect(Math.max(...(await shares(10_000)))).toBe(4)
      expect(await moved()).toBe(0)
    }))

  it('is spread by auto with three copies, also after it jumps', () =>
    withCluster(2, { replicas: 3, peers: 8, keys: 4000 }, async ({ db, world, drive, anyOf, shares }) => {
      for (const from of [2100, 300]) {
        await drive(500, () => db.get(anyOf(from, from + 200)))
        await world.sleep(20_000)
        expect(Math.max(...(await shares(8000)))).toBeLessThan(1.6)
      }
    }))
})
