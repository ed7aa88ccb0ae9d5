import fc from 'fast-check'
import { expect, test } from 'vitest'
import { DEFAULT_TUNABLES, pagesOf, readAll, type Table } from '@rangewave/protocol'
import { World } from '@rangewave/sim'
import { openStore } from '../../src/store/open-store.js'

function open(world: World, onFailure: (error: Error) => void = expect.unreachable) {
  const tunables = { ...DEFAULT_TUNABLES, flushDelayMs: 5, walSegmentBytes: 4096 }
  return openStore(world.machine('a').boot(), tunables, onFailure)
}

/** Without the store's own. */
const keysOf = async (store: Table) => (await readAll(store)).map(([key]) => key).filter((key) => !key.startsWith('!'))

const text = (value?: Uint8Array) => value && Buffer.from(value).toString()

test('gets and scans see every change at once, wherever it is on its way to the disk', async () => {
  const key = fc.constantFrom(...'abcdefgh')
  const step = fc.record({ key, remove: fc.boolean(), pauseMs: fc.constantFrom(0, 0, 1, 8), reverse: fc.boolean() })
  const property = fc.asyncProperty(fc.nat(), fc.array(step, { maxLength: 40, size: 'max' }), async (seed, steps) => {
    const world = new World(seed)
    const model = new Map<string, string>()
    await world.run(async () => {
      const store = await open(world)
      for (const [index, { key, remove, pauseMs, reverse }] of steps.entries()) {
        const cursor = store.scan({ lo: 'b', hi: 'h' }, reverse)
        const expected = [...model].filter(([each]) => each >= 'b' && each < 'h').sort()
        if (remove) store.delete(key)
        else store.put(key, Buffer.from(`${index}`))
        if (remove) model.delete(key)
        else model.set(key, `${index}`)
        expect(text(store.get(key))).toBe(model.get(key))
        const all = [...'abcdefgh']
        expect((await store.getMany(all, Infinity)).map(text)).toEqual(all.map((each) => model.get(each)))
        const found = []
        for await (const page of pagesOf(cursor)) found.push(...page.map(([each, value]) => [each, text(value)]))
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
    const store = await open(world)
    store.put('kept', Buffer.of(1))
    await store.synced()
    store.put('lost', Buffer.of(2))
    store.whenSynced(expect.unreachable)
    await world.sleep(0.01)
    world.machine('a').crash()
    expect(await keysOf(await open(world))).toEqual(['kept'])
  })
})

test('after a failed write, nothing is reported as synced and nothing more is written', async () => {
  const world = new World(1)
  const events: string[] = []
  await world.run(async () => {
    const store = await open(world, ({ message }) => events.push(message))
    world.machine('a').failNextWrite()
    for (const key of ['first', 'second']) {
      store.put(key, Buffer.of(1))
      store.whenSynced(() => events.push(key))
      await world.sleep(500)
    }
    world.machine('a').crash()
    expect(await keysOf(await open(world))).toEqual([])
  })
  expect(events).toEqual([expect.stringMatching(/^a disk write failed/)])
})

test('compactions go one at a time, and no batch comes between emptying level 0 and compacting the span', async () => {
  const world = new World(1)
  await world.run(async () => {
    const store = await open(world)
    const { disk } = store
    const steps: string[] = []
    const write = disk.write.bind(disk)
    disk.write = (changes) => (steps.push('batch'), write(changes))
    disk.compact = async ({ lo }) => {
      steps.push(lo)
      store.put(`during ${lo}`, Buffer.from('v'))
      await world.sleep(200)
      steps.push('end')
    }
    await Promise.all(['a', 'b'].map((lo) => store.compact({ lo, hi: 'z' })))
    const stepsOf = (lo: string) => ['!batch/', 'end', lo, 'batch', 'end']
    expect(steps.slice(steps.indexOf('!batch/'))).toEqual([...stepsOf('a'), ...stepsOf('b')])
  })
})
