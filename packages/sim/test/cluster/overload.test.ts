import { expect, test } from 'vitest'
import { scenario } from './scenario.js'

test('a log that is merely too short to be cut refuses no writes', () =>
  scenario(1, { tunables: { logBytesMax: 1000, catchUpBytesMax: 1000, logCutBytes: 50_000 } }, async (_, db) => {
    for (let round = 0; round < 10; round++) await db.put('k', `${round}`.repeat(10_000))
    expect(await db.get('k')).toMatch(/^9/)
  }))
