import { createRequire } from 'node:module'
import { type Changes, compareKeys } from '@rangewave/protocol'
import type sortedBtree from 'sorted-btree'
import type { Latency } from './random.js'

// Node and bundlers disagree on what the default import of this CommonJS package is.
const { default: BTree } = createRequire(import.meta.url)('sorted-btree') as typeof sortedBtree

/** Copy-on-write, so a clone is a snapshot that costs nothing until the next write. */
type Tree = InstanceType<typeof BTree<string, Uint8Array>>

export function applyChanges(rows: Tree, changes: Changes): void {
  for (const [key, value] of changes) {
    if (value) rows.set(key, value)
    else rows.delete(key)
  }
}

/** How a world's disks behave. A change takes effect at once. */
export interface DiskSettings {
  read: Latency
  write: Latency
  slowSync: Latency
  slowSyncChance: number
  shortPageChance: number
  /** That a crash keeps the write under way. At 0 it is always lost. */
  keepUnsyncedChance: number
}

export const DISK_DEFAULTS: Readonly<DiskSettings> = {
  read: { minMs: 0.02, maxMs: 0.3 },
  write: { minMs: 0.2, maxMs: 3 },
  slowSync: { minMs: 10, maxMs: 120 },
  slowSyncChance: 0.01,
  shortPageChance: 0.1,
  keepUnsyncedChance: 0.5,
}

/** The part of a disk that outlives a process. */
export class Drive {
  readonly rows: Tree = new BTree<string, Uint8Array>(undefined, compareKeys)
  /** What was set aside for the operator, by name. */
  readonly files = new Map<string, Uint8Array>()
  failsNextWrite = false
  /** Added to every write, give or take a fifth. */
  slowSyncMs = 0

  /** As if the data folder were copied now. */
  clone(): Drive {
    const copy = new Drive()
    for (const [key, value] of this.rows.entries()) copy.rows.set(key, value)
    return copy
  }
}
