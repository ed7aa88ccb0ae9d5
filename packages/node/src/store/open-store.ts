import {
  type Clock,
  DamageError,
  type Disk,
  EVERYTHING,
  prefixSpan,
  type Random,
  readSome,
  schema,
} from '@rangewave/protocol'
import { verified } from './checksum.js'
import { decodeIdentity, FOUND_DAMAGE, readIdentityFile } from './identity-file.js'
import { batchKey, KEYS, WAL_LAST_BATCH } from './layout.js'
import { BatchNumber, Store, type StoreTunables } from './store.js'
import { createWal, hasBeenWritten, replayWal, trimWal, WalMark } from './wal-replay.js'

export interface StorePorts {
  disk: Disk
  clock: Clock
  random: Random
}

/** Opens a store, or creates one on an empty disk. Throws `DamageError`, with nothing changed, unless it is whole. */
export async function openStore(
  ports: StorePorts,
  tunables: StoreTunables,
  onFailure: (error: Error) => void,
): Promise<Store> {
  const { disk, clock } = ports
  const identityFile = await readIdentityFile(disk.files)
  const found = decodeIdentity(identityFile)?.get(FOUND_DAMAGE)
  const damage = found ? Buffer.from(found).toString() : disk.damage
  if (damage !== undefined) throw new DamageError(damage)

  const { pairs } = await readSome(disk.scan(prefixSpan(KEYS.batches), false), 2, Infinity)
  const [last] = pairs
  if (!last && !identityFile && (await readSome(disk.scan(EVERYTHING, false), 1, 1)).pairs.length === 0) {
    if (await hasBeenWritten(disk.files)) throw new DamageError('its db and its identity are missing')
    return createStore(ports, tunables, onFailure)
  }
  const lastBatch = Number(last?.[0].slice(KEYS.batches.length))
  if (!last || last[0] !== batchKey(lastBatch) || pairs.length > 1 || !disk.get(KEYS.origin)) throw lostBatches()

  const replay = await replayWal(disk.files, WalMark.decode(verified(...last)))
  const logged = replay.records.get(WAL_LAST_BATCH)
  if (logged && BatchNumber.decode(logged.value).number > lastBatch) throw lostBatches()
  replay.records.delete(WAL_LAST_BATCH)
  await trimWal(disk.files, replay.mark, replay.tornBytes)
  return new Store(disk, clock, tunables, onFailure, { lastBatch, replay, identityFile })
}

/** Starts a store afresh. What `fill` changes, which it does in one tick, is in the first batch. */
export async function createStore(
  { disk, clock, random }: StorePorts,
  tunables: StoreTunables,
  onFailure: (error: Error) => void,
  fill: (store: Store) => void = () => {},
): Promise<Store> {
  const replay = await createWal(disk.files, tunables.walSegmentBytes, random)
  return new Promise((resolve, reject) => {
    const fail = (error: Error): void => {
      reject(error)
      onFailure(error)
    }
    const store = new Store(disk, clock, tunables, fail, { lastBatch: 0, replay, identityFile: undefined })
    store.put(KEYS.origin, schema.NO_BYTES)
    fill(store)
    store.whenSynced(() => resolve(store))
  })
}

function lostBatches(): DamageError {
  return new DamageError('LevelDB has lost writes that it had synced')
}
