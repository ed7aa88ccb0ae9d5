import {
  encodeRow,
  HOME_REPLICA_ID,
  LEVEL_MAX,
  NO_REPLICA_ID,
  type Pair,
  RangeContents,
  type RangeState,
  Settings,
} from '@rangewave/protocol'
import { ClusterState } from '../context/cluster-state.js'
import { ExtentTable } from '../store/extent-table.js'
import { KEYS } from '../store/layout.js'
import { createStore, type StorePorts } from '../store/open-store.js'
import type { StoreTunables } from '../store/store.js'
import { RaftStorage } from './raft-storage.js'

/** No peer gives this space out, since they count from 1. */
const SPACE = '0/'

/** Writes an empty disk as if its peer had joined and been given a range. Experiments start large clusters so. */
export async function bootstrapRange(
  ports: StorePorts,
  tunables: StoreTunables,
  settings: Settings,
  state: RangeState,
  entries: Iterable<Pair>,
): Promise<void> {
  const store = await createStore(ports, tunables, (error) => {
    throw error
  })
  const range = new RangeContents(new ExtentTable(store, () => SPACE, SPACE), { ...state })
  for (const [key, value] of entries) range.rows.replace(key, undefined, encodeRow(++range.state.version, value))
  range.save()
  const hardState = { term: 1, votedFor: NO_REPLICA_ID }
  const record = {
    space: SPACE,
    extents: [],
    replicaId: HOME_REPLICA_ID,
    hardState,
    base: { index: state.applied, term: 1 },
  }
  new RaftStorage(store, state.id, record).saveRecord()
  store.put(KEYS.settings, Settings.encode(settings))
  new ClusterState(store).merge({ level: LEVEL_MAX })
  await store.synced()
}
