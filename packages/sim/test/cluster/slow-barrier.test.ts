import { expect, test } from 'vitest'
import { ROWS, scenario } from './scenario.js'

test('a snapshot begins on disks whose syncs outlast a first attempt', () =>
  scenario(3, { tunables: { callTimeoutMs: 300, commitSilenceMs: 10_000 } }, async (cluster, db) => {
    cluster.world.disks.write = { minMs: 350, maxMs: 400 }
    const snapshot = await db.snapshot({ timeout: 120_000 })
    expect(await snapshot.count()).toBe(ROWS.length)
  }))
