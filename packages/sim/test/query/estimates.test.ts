import { expect, test } from 'vitest'
import { codeOf, scenario } from '../cluster/scenario.js'

test('small spans are weighed exactly, and cut into equal parts', () =>
  scenario(5, { replicas: 1 }, async (cluster, db) => {
    await cluster.world.sleep(5000)
    expect(await db.estimate({ gte: 'k1100', lt: 'k1390' })).toEqual({ keys: 290, bytes: 290 * 9 })
    expect(await db.estimate({ prefix: 'none' })).toEqual({ keys: 0, bytes: 0 })
    expect(await db.quantiles(4)).toEqual(['k1100', 'k1200', 'k1300'])
    expect(await db.quantiles(10, { gte: 'k1397' })).toEqual(['k1398', 'k1399'])
    expect([await db.quantiles(1), await db.quantiles(4, { prefix: 'none' })]).toEqual([[], []])
    for (const parts of [0, 1.5, 1001, { prefix: 'k' }])
      expect(await codeOf(db.quantiles(parts as never))).toBe('INVALID_ARGUMENT')
  }))

test('a large span within a range is weighed by its samples', () =>
  scenario(1, {}, async (_, db) => {
    const keyAt = (index: number) => `large/${10_000 + index}`
    await db.putMany(Array.from({ length: 12_000 }, (_, index) => ({ key: keyAt(index), value: 'x'.repeat(989) })))
    const span = { gte: keyAt(1000), lt: keyAt(11_000) }
    const { keys, bytes } = await db.estimate(span)
    expect(keys).not.toBe(10_000)
    for (const share of [keys / 10_000, bytes / 1e7]) expect(Math.abs(share - 1)).toBeLessThan(0.1)
    const [median] = await db.quantiles(2, span)
    expect(Math.abs(Number(median!.slice(6)) - 16_000)).toBeLessThan(500)
  }))
