import { expect, test } from 'vitest'
import { withCluster } from '../balance/rig.js'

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
