import fc from 'fast-check'
import { expect, test } from 'vitest'
import { DamageError, DEFAULT_TUNABLES, type Pair } from '@rangewave/protocol'
import { World } from '@rangewave/sim'
import { RaftStorage } from '../../src/replica/raft-storage.js'
import { KEYS } from '../../src/store/layout.js'
import { openStore } from '../../src/store/open-store.js'
import type { Store } from '../../src/store/store.js'
import { decodeSegment, encodeFrame } from '../../src/store/wal-frame.js'

const SEGMENT_BYTES = 4096
const TUNABLES = { ...DEFAULT_TUNABLES, flushDelayMs: 5, walSegmentBytes: SEGMENT_BYTES }

const open = (world: World) => openStore(world.machine('a').boot(), TUNABLES, expect.unreachable)
const logged = ({ wal }: Store) => new Promise<void>((resolve) => wal.whenSynced(resolve))
const segmentsOf = (world: World) => [...world.machine('a').drive.files.keys()].filter((name) => name.endsWith('.wal'))

/** Two frames. The last spans sectors, and one of those is a value's own zeros. */
function twoFrames() {
  const frames: Pair[][] = [[['a', Buffer.from('first')]], [['b', Buffer.alloc(2000, 7).fill(0, 400, 1100)]]]
  const file = Buffer.alloc(SEGMENT_BYTES)
  const ends = [0]
  for (const records of frames) {
    const offset = ends.at(-1)!
    ends.push(offset + encodeFrame(records, 9, { segment: 1, offset }, SEGMENT_BYTES).copy(file, offset))
  }
  return { file, firstEnd: ends[1]!, lastEnd: ends[2]! }
}

test('a flipped bit anywhere in a frame is damage, also in the last one', () => {
  const { file, lastEnd } = twoFrames()
  expect(decodeSegment(file, 9, 1).records.map(([key]) => key)).toEqual(['a', 'b'])
  for (let at = 0; at < lastEnd; at++) {
    const flipped = Buffer.from(file).fill(file[at]! ^ (1 << (at % 8)), at, at + 1)
    expect(() => decodeSegment(flipped, 9, 1), `byte ${at}`).toThrow(DamageError)
  }
})

test('a last frame that lost any of its sectors is torn, and an earlier one is damaged', () => {
  const { file, firstEnd, lastEnd } = twoFrames()
  const sectors = Math.ceil(lastEnd / 512)
  for (let lost = 1; lost < 2 ** sectors; lost++) {
    const torn = Buffer.from(file)
    for (let n = 0; n < sectors; n++) if (lost & (1 << n)) torn.fill(0, Math.max(firstEnd, 512 * n), 512 * (n + 1))
    expect(decodeSegment(torn, 9, 1).end).toBe(torn.equals(file) ? lastEnd : firstEnd)
  }
  expect(() => decodeSegment(Buffer.from(file).fill(0, 0, firstEnd), 9, 1)).toThrow(DamageError)
})

test('a file that ends within its last frame is cut, and not torn', () => {
  const { file, lastEnd } = twoFrames()
  expect(() => decodeSegment(file.subarray(0, lastEnd - 512), 9, 1)).toThrow(DamageError)
})

test('a frame is read only with its own salt and in its own segment', () => {
  const { file } = twoFrames()
  expect(() => decodeSegment(file, 8, 1)).toThrow(DamageError)
  expect(() => decodeSegment(file, 9, 2)).toThrow(DamageError)
})

test('crashes at any moment keep every synced record, and never look like damage', async () => {
  const life = fc.record({
    sizes: fc.array(fc.nat(6000), { maxLength: 12 }),
    crashMs: fc.double({ min: 0, max: 40, noNaN: true }),
  })
  const property = fc.asyncProperty(fc.nat(), fc.array(life, { minLength: 2, maxLength: 6 }), async (seed, lives) => {
    const world = new World(seed)
    const synced = new Map<string, number>()
    let count = 0
    await world.run(async () => {
      for (const { sizes, crashMs } of lives) {
        const store = await open(world)
        for (const [key, size] of synced) expect(store.wal.restore(key)).toEqual(Buffer.alloc(size + 1, key))
        store.wal.endReplay()
        void (async () => {
          for (const size of sizes) {
            const key = `k${count++}`
            store.wal.put(key, Buffer.alloc(size + 1, key))
            store.put('applied', Buffer.from(key))
            await logged(store)
            synced.set(key, size)
          }
        })()
        await world.sleep(crashMs)
        world.machine('a').crash()
      }
    })
  })
  await fc.assert(property, { seed: 1 })
})

test('one old record that stays live is carried forward, and keeps no segments', () => {
  const world = new World(1)
  return world.run(async () => {
    const store = await open(world)
    store.wal.endReplay()
    store.wal.put('idle', Buffer.from('entry'))
    for (let index = 0; index < 300; index++) {
      store.wal.put(`busy${index}`, Buffer.alloc(1000, 1))
      store.wal.release(`busy${index}`)
      store.put('applied', Buffer.of(index))
      await logged(store)
      expect(segmentsOf(world).length).toBeLessThan(20)
    }
    world.machine('a').crash()
    expect(String((await open(world)).wal.restore('idle'))).toBe('entry')
  })
})

test("a new replica's vote counts as synced only once a restart would find the replica", () => {
  const world = new World(1)
  world.disks.keepUnsyncedChance = 0
  return world.run(async () => {
    const record = { space: '1/', replicaId: 2, hardState: { term: 1, votedFor: 0 }, base: { index: 1, term: 1 } }
    const store = await open(world)
    const storage = new RaftStorage(store, 'range', record)
    storage.create()
    storage.saveHardState({ term: 2, votedFor: 3 })
    await new Promise<void>((resolve) => storage.whenSynced(store.wal, resolve))
    world.machine('a').crash()
    expect((await open(world)).get(`${KEYS.replicas}range`)).toBeDefined()
  })
})

test('a record that no replica restored is gone after the next start', () => {
  const world = new World(1)
  return world.run(async () => {
    for (const step of [
      (store: Store) => store.wal.put('stray', Buffer.of(1)),
      (store: Store) => store.wal.endReplay(),
    ]) {
      const store = await open(world)
      step(store)
      await logged(store)
      world.machine('a').crash()
    }
    expect((await open(world)).wal.restore('stray')).toBeUndefined()
  })
})
