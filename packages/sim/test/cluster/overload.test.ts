import { expect, test, vi } from 'vitest'
import { clientOf } from '@rangewave/sim'
import { codeOf, groupOf, scenario } from './scenario.js'

test('a log that is merely too short to be cut refuses no writes', () =>
  scenario(1, { tunables: { logBytesMax: 1000, catchUpBytesMax: 1000, logCutBytes: 50_000 } }, async (_, db) => {
    for (let round = 0; round < 10; round++) await db.put('k', `${round}`.repeat(10_000))
    expect(await db.get('k')).toMatch(/^9/)
  }))

test.each([
  ['a fast', 20, 300],
  ['a slow', 400, 4000],
])('a burst on %s disk is written or refused unsent, and never left in doubt', (_, writeMs, timeout) =>
  scenario(3, {}, async (cluster, db) => {
    cluster.world.disks.write = { minMs: writeMs / 2, maxMs: writeMs }
    const keys = Array.from({ length: 50_000 }, (_, index) => `burst/${index}`)
    const codes = await Promise.all(keys.map((key) => codeOf(db.put(key, '', { timeout }))))
    expect(new Set(codes)).toEqual(new Set(['ok', 'OVERLOADED']))
    await cluster.world.sleep(2000)
    expect(await db.count({ prefix: 'burst/' })).toBe(codes.filter((code) => code === 'ok').length)
  }),
)

test('a burst that takes its whole timeout to make is not sent', () =>
  scenario(1, {}, async (cluster) => {
    const { session, close } = await cluster.session()
    const db = clientOf({ session, close })
    await db.get('k')
    const codes = Array.from({ length: 300 }, (_, index) => codeOf(db.put(`burst/${index}`, '')))
    const { clock } = session.ports
    const now = clock.now.bind(clock)
    vi.spyOn(clock, 'now').mockImplementation(() => now() + 10_000)
    expect(new Set(await Promise.all(codes))).toEqual(new Set(['UNAVAILABLE']))
    expect(await db.count({ prefix: 'burst/' })).toBe(0)
  }))

test('a large write is not sent again while its primary is working on it', () =>
  scenario(1, {}, async (cluster, db) => {
    await db.get('k')
    let sent = 0
    cluster.world.network.settings.onFrame = (_from, _to, _protocol, { length }) => {
      if (length > 100_000) sent++
      return 0
    }
    cluster.world.disks.write = { minMs: 4000, maxMs: 4000 }
    await db.put('k', 'x'.repeat(100_000))
    expect(sent).toBe(1)
  }))

test('a large write still turns from a primary that has stalled', () =>
  scenario(3, {}, async (cluster, db) => {
    await db.get('k1000')
    groupOf(cluster, 'k1000').machines[0]!.stall(60_000)
    await db.put('k1000', 'x'.repeat(100_000), { timeout: 8000 })
  }))
