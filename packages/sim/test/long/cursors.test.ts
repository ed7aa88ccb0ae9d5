import { expect, test } from 'vitest'
import { scenario } from '../cluster/scenario.js'
import { numbered, resumed, splitAt, take, textOf } from '../coordination/rig.js'

test('a cursor stays short over 200 ranges whose versions differ', () =>
  scenario(1, { policy: 'auto' }, async (cluster, db) => {
    await (await cluster.admin()).pauseBalancing(true)
    const keys = numbered('m/', 200).map((key) => `${key}/some/longer/name`)
    for (const key of keys) {
      await splitAt(cluster, key)
      await db.put(key, 'first')
    }
    const watch = db.watch({ prefix: 'm/', initial: true })
    const events = await take(watch, 201)
    const changes = take(watch, 300)
    for (const key of [...keys.filter((_, n) => n % 2 === 0), ...keys]) await db.put(key, 'next')
    events.push(...(await changes))
    expect(new Set(events.map((event) => event.type === 'put' && `${event.key} ${event.version}`)).size).toBe(501)
    expect(Math.max(...events.map(({ cursor }) => cursor.length))).toBeLessThan(2400)
    expect((await resumed(db, events[450]!.cursor)).sort()).toEqual(events.slice(451).map(textOf).sort())
  }))
