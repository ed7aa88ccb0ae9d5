import { expect, test } from 'vitest'
import { EVERYTHING } from '@rangewave/protocol'
import { World } from '@rangewave/sim'

const changes = (keys) => new Map([...keys].map((key) => [key, Buffer.from(key)]))

function setUp(seed = 1) {
  const world = new World(seed)
  const machine = world.machine('a')
  return { world, machine, disk: machine.boot().disk }
}

async function pages(cursor, pairsMax = 100) {
  const found = []
  for (let page; (page = await cursor.next(pairsMax)).length > 0;) found.push(page.map(([key]) => key))
  return found
}

test.each([
  [0.5, ['a', 'abc']],
  [0, ['a']],
])('with a chance of %d, a crash keeps the write under way whole, and never reports it', async (chance, expected) => {
  const outcomes = new Set()
  for (let seed = 0; seed < 30; seed++) {
    const { world, machine, disk } = setUp(seed)
    world.disks.keepUnsyncedChance = chance
    await world.run(async () => {
      await disk.write(changes('a'))
      void disk.write(changes('bc')).then(() => outcomes.add('reported'))
      machine.crash()
      await world.sleep(1000)
      outcomes.add((await pages(machine.boot().disk.scan(EVERYTHING, false))).flat().join(''))
    })
  }
  expect([...outcomes].sort()).toEqual(expected)
})

test('a write under way is sometimes seen, and a sync is sometimes slow', async () => {
  const { world, disk } = setUp()
  const seen = new Set()
  const slow = new Set()
  await world.run(async () => {
    for (let count = 0; count < 1000; count++) {
      const startMs = world.nowMs
      const written = disk.write(changes([`${count}`]))
      seen.add(disk.get(`${count}`) !== undefined)
      await written
      slow.add(world.nowMs - startMs >= world.disks.slowSync.minMs)
    }
  })
  expect([seen.size, slow.size]).toEqual([2, 2])
})

test.each([false, true])('a cursor reads its snapshot in pages, some short (reverse: %s)', async (reverse) => {
  const { world, disk } = setUp()
  const keys = Array.from({ length: 5000 }, (_, index) => String(10_000 + index))
  await world.run(async () => {
    await disk.write(changes(keys))
    const cursor = disk.scan({ lo: keys[10], hi: keys[4000] }, reverse)
    await disk.write(
      new Map(
        keys.flatMap((key) => [
          [key, undefined],
          [key + 'x', Buffer.from('x')],
        ]),
      ),
    )
    const found = await pages(cursor, 50)
    expect(found.flat()).toEqual(reverse ? keys.slice(10, 4000).reverse() : keys.slice(10, 4000))
    expect(Math.max(...found.map((page) => page.length))).toBe(50)
    expect(found.slice(0, -1).some((page) => page.length < 50)).toBe(true)
  })
})

test('only the next write fails, and it changes nothing', async () => {
  const { world, machine, disk } = setUp()
  machine.failNextWrite()
  await expect(world.run(() => disk.write(changes('a')))).rejects.toThrow('disk failure')
  await world.run(() => disk.write(changes('b')))
  expect([disk.get('a'), disk.get('b')]).toEqual([undefined, Buffer.from('b')])
})

test('a reboot keeps the disk and the peer id, and a wipe keeps neither', async () => {
  const { world, machine, disk } = setUp()
  const { peer } = machine
  await world.run(() => disk.write(changes('a')))
  machine.crash()
  const rebooted = machine.boot()
  expect([rebooted.transport.peer, rebooted.disk.get('a')]).toEqual([peer, Buffer.from('a')])
  machine.wipe()
  const wiped = machine.boot()
  expect(wiped.transport.peer).not.toBe(peer)
  expect(wiped.disk.get('a')).toBeUndefined()
})
