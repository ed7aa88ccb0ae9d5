import { expect, test } from 'vitest'
import { DEFAULT_TUNABLES, readAll } from '@rangewave/protocol'
import { World } from '@rangewave/sim'
import { entryKey, KEYS } from '../../src/store/layout.js'
import { migrateFormat1 } from '../../src/store/migration.js'
import { openStore } from '../../src/store/open-store.js'
import { ReplicaRecord } from '../../src/store/replica-record.js'

const TUNABLES = { ...DEFAULT_TUNABLES, flushBytes: 40, walSegmentBytes: 4096 }
const RECORD = { space: '1/', replicaId: 1, hardState: { term: 2, votedFor: 1 }, base: { index: 4, term: 1 } }
const KEPT = new Map<string, Uint8Array>([
  [`${KEYS.replicas}range`, ReplicaRecord.encode(RECORD)],
  [KEYS.privateKey, Buffer.from('key')],
  [KEYS.nextSpace, Buffer.from('2')],
  ...Array.from({ length: 12 }, (_, n) => [`1/mr\xff${10 + n}`, Buffer.alloc(n, n)] as const),
])
const ENTRIES = new Map([5, 6, 7].map((index) => [entryKey('1/', index), Buffer.alloc(2000, index)]))

test.each(Array.from({ length: 30 }, (_, index) => index + 1))(
  'a migration that keeps crashing ends whole, seed %i',
  (seed) => {
    const world = new World(seed)
    const machine = world.machine('a')
    return world.run(async () => {
      await machine.boot().disk.write([...KEPT, ...ENTRIES])
      // The last run finds nothing left to do, as after a crash just before the marker is rewritten.
      for (let runs = 0, crashes = 0; runs < 2; crashes++) {
        machine.crash()
        const migrating = migrateFormat1(machine.boot(), TUNABLES).then(() => runs++)
        await Promise.race([migrating, world.sleep(world.random() * crashes)])
      }
      machine.crash()
      const store = await openStore(machine.boot(), TUNABLES, expect.unreachable)
      const stored = (await readAll(store)).filter(([key]) => key !== KEYS.origin && !key.startsWith(KEYS.batches))
      const hex = (pairs: Iterable<readonly [string, Uint8Array]>) =>
        [...pairs].map(([key, value]) => [key, Buffer.from(value).toString('hex')])
      expect(hex(stored)).toEqual(hex(KEPT))
      for (const [key, entry] of ENTRIES) expect(store.wal.restore(key)).toEqual(entry)
    })
  },
)
