import fc from 'fast-check'
import { expect, test } from 'vitest'
import { EVERYTHING, pagesOf, readAll } from '@rangewave/protocol'
import { World } from '@rangewave/sim'
import { Store } from '../../src/store/store.js'

function open(world: World, onFailure: (error: Error) => void = expect.unreachable) {
  const { disk, clock } = world.machine('a').boot()
  return new Store(disk, clock, { flushDelayMs: 5, diskTimeoutMs: 60_000 }, onFailure)
}

test('gets and scans see every change at once, wherever it is on its way to the disk', async () => {
  const key = fc.constantFrom(...'abcdefgh')
  const step = fc.record({ key, remove: fc.boolean(), pauseMs: fc.constantFrom(0, 0, 1, 8), reverse: fc.boolean() })
  const property = fc.asyncProperty(fc.nat(), fc.array(step, { maxLength: 40, size: 'max' }), async (seed, steps) => {
    const world = new World(seed)
    const store = open(world)
    const model = new Map<string, string>()
    await world.run(async () => {
      for (const [index, { key, remove, pauseMs, reverse }] of steps.entries()) {
        const cursor = store.scan({ lo: 'b', hi: 'h' }, reverse)
        const expected = [...model].filter(([each]) => each >= 'b' && each < 'h').sort()
        if (remove) store.delete(key)
        else store.put(key, Buffer.from(`${index}`))
        if (remove) model.delete(key)
        else model.set(key, `${index}`)
        expect(store.get(key)?.toString()).toBe(model.get(key))
        const found = []
        for await (const page of pagesOf(cursor)) found.push(...page.map(([each, value]) => [each, String(value)]))
        expect(found).toEqual(reverse ? expected.reverse() : expected)
        await world.sleep(pauseMs)
      }
    })
  })
  await fc.assert(property, { seed: 1 })
})

test('what was reported as synced survives a crash that loses the write under way', async () => {
  const world = new World(1)
  world.disks.keepUnsyncedChance = 0
  await world.run(async () => {
    const store = open(world)
    store.put('kept', Buffer.of(1))
    await store.synced()
    store.put('lost', Buffer.of(2))
    store.whenSynced(expect.unreachable)
    await world.sleep(0.01)
    world.machine('a').crash()
    expect((await readAll(open(world))).map(([key]) => key)).toEqual(['kept'])
  })
})

test('after a failed write, nothing is reported as synced and nothing more is written', async () => {
  const world = new World(1)
  const events: string[] = []
  await world.run(async () => {
    const store = open(world, ({ message }) => events.push(message))
    world.machine('a').failNextWrite()
    for (const key of ['first', 'second']) {
      store.put(key, Buffer.of(1))
      store.whenSynced(() => events.push(key))
      await world.sleep(500)
    }
    world.machine('a').crash()
    expect(await open(world).scan(EVERYTHING, false).next(9)).toEqual([])
  })
  expect(events).toEqual([expect.stringMatching(/^a disk write failed/)])
})
