/**
 * Brings a LevelDB of disk format 1 to format 2, in place. The folder's marker says that this is under way.
 *
 * 1. Each value gains its checksum, in key order. Each batch also records how far that has got.
 * 2. The Raft entries are copied to a new write-ahead log, and the store's first batch deletes them from LevelDB.
 *
 * A crash at any point leaves a folder from which the same steps go on.
 */
import { END, ignore, keyAfter, pagesOf, type Pair, prefixSpan, readSome, START } from '@rangewave/protocol'
import { verified, withChecksum } from './checksum.js'
import { KEYS, logPrefix } from './layout.js'
import { createStore, type StorePorts } from './open-store.js'
import { ReplicaRecord } from './replica-record.js'
import type { StoreTunables } from './store.js'

const BATCH_ROWS_MAX = 10_000

export async function migrateFormat1(ports: StorePorts, tunables: StoreTunables): Promise<void> {
  const { disk } = ports
  if (disk.get(KEYS.origin)) return
  await addChecksums(ports, tunables.flushBytes)

  const read = async (prefix: string): Promise<Pair[]> => {
    const pairs: Pair[] = []
    for await (const page of pagesOf(disk.scan(prefixSpan(prefix), false))) {
      for (const [key, stored] of page) pairs.push([key, verified(key, stored)])
    }
    return pairs
  }
  const logs: Pair[][] = []
  for (const [, record] of await read(KEYS.replicas))
    logs.push(await read(logPrefix(ReplicaRecord.decode(record).space)))
  // A failure also rejects `createStore`.
  const store = await createStore(ports, tunables, ignore, (fresh) => {
    fresh.delete(KEYS.migrated)
    for (const [key, entry] of logs.flat()) {
      fresh.wal.put(key, entry)
      fresh.delete(key)
    }
  })
  await store.stop()
}

async function addChecksums({ disk }: StorePorts, batchBytes: number): Promise<void> {
  const progress = disk.get(KEYS.migrated)
  for (let lo = progress ? Buffer.from(verified(KEYS.migrated, progress)).toString() : START; lo !== END;) {
    const { pairs, last } = await readSome(disk.scan({ lo, hi: END }, false), BATCH_ROWS_MAX, batchBytes)
    lo = last === undefined ? END : keyAfter(last)
    // This comes last, so it wins if the scan met the key itself.
    pairs.push([KEYS.migrated, Buffer.from(lo)])
    await disk.write(pairs.map(([key, value]) => [key, withChecksum(key, value)]))
  }
}
