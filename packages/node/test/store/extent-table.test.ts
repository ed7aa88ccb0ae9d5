import { expect, test } from 'vitest'
import { DEFAULT_TUNABLES, END, readAll, rowTableKey, type Span, Tasks } from '@rangewave/protocol'
import { World } from '@rangewave/sim'
import type { ExtentTable } from '../../src/store/extent-table.js'
import { openStore } from '../../src/store/open-store.js'
import { Spaces } from '../../src/store/spaces.js'

const KEYS = [...'abcdefghijklmnop']

test.each([1, 2, 3, 4, 5])('tables that come of splits never touch a sibling, seed %i', (seed) => {
  const world = new World(seed)
  const ports = world.machine('a').boot()
  const any = <T>(items: T[]) => items[Math.floor(world.random() * items.length)]!
  return world.run(async () => {
    const store = await openStore(ports, DEFAULT_TUNABLES, expect.unreachable)
    const spaces = new Spaces(store, new Tasks(ports, 100, expect.unreachable), ports.clock)
    const tables = new Map<ExtentTable, { rows: Map<string, number> } & Span>()
    tables.set(spaces.table(), { rows: new Map(), lo: '', hi: END })

    for (let step = 1; step < 250; step++) {
      const [table, model] = any([...tables])
      const [key, draw] = [any(KEYS), world.random()]
      if (draw < 0.8) {
        // Any key, since a range may adopt keys that a lagging sibling still has.
        table.put(rowTableKey(key), Uint8Array.of(step))
        model.rows.set(key, step)
        Object.assign(model, { lo: key < model.lo ? key : model.lo, hi: key >= model.hi ? `${key}\0` : model.hi })
      } else if (draw < 0.96 && key > model.lo && key < model.hi) {
        const right = [...model.rows].filter(([each]) => each >= key)
        for (const [each] of right) model.rows.delete(each)
        tables.set(table.divide(key), { rows: new Map(right), lo: key, hi: model.hi })
        model.hi = key
      } else if (draw >= 0.96 && tables.size > 1) {
        tables.delete(table)
        spaces.discard(table)
        await world.sleep(1000)
      }
      for (const [each, { rows }] of tables) {
        const expected = [...rows].sort().map(([key, value]) => [rowTableKey(key), value])
        expect((await readAll(each)).map(([key, value]) => [key, value[0]])).toEqual(expected)
      }
    }

    expect(tables.size).toBeGreaterThan(1)
    for (const table of tables.keys()) spaces.discard(table)
    await world.sleep(60_000)
    expect((await readAll(store)).filter(([key]) => /^\d/.test(key))).toEqual([])
  })
})

test('a large sweep waits while replicas move, but not for ever', () => {
  const world = new World(1)
  const ports = world.machine('a').boot()
  return world.run(async () => {
    const store = await openStore(ports, DEFAULT_TUNABLES, expect.unreachable)
    const spaces = new Spaces(store, new Tasks(ports, 100, expect.unreachable), ports.clock)
    const table = spaces.table()
    for (let row = 0; row < 5000; row++) table.put(rowTableKey(`k${row}`), Uint8Array.of(1))
    const rowsAfterMoving = async (seconds: number) => {
      for (let second = 0; second < seconds; second += 10) {
        spaces.deferSweeps(30_000)
        await world.sleep(10_000)
      }
      return (await readAll(table)).length
    }
    await store.synced()
    spaces.discard(table)
    expect(await rowsAfterMoving(280)).toBeGreaterThan(0)
    expect(await rowsAfterMoving(40)).toBe(0)
  })
})
