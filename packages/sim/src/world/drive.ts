import { createRequire } from 'node:module'
import { type Changes, compareKeys } from '@rangewave/protocol'
import type sortedBtree from 'sorted-btree'
import { SimFile } from './file.js'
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
  /** That `getMany` gives a promise. */
  slowReadChance: number
  /** That a crash keeps the write under way. At 0 it is always lost. */
  keepUnsyncedChance: number
}

export const DISK_DEFAULTS: Readonly<DiskSettings> = {
  read: { minMs: 0.02, maxMs: 0.3 },
  write: { minMs: 0.2, maxMs: 3 },
  slowSync: { minMs: 10, maxMs: 120 },
  slowSyncChance: 0.01,
  shortPageChance: 0.1,
  slowReadChance: 0.1,
  keepUnsyncedChance: 0.5,
}

const BATCHES_KEPT = 4

/** The part of a disk that outlives a process. */
export class Drive {
  /** Only what the disk reports: no write fails for want of room. */
  freeBytes = Infinity
  rows: Tree = new BTree<string, Uint8Array>(undefined, compareKeys)
  readonly files = new Map<string, SimFile>()
  /** What was set aside for the operator, by name. */
  readonly setAside = new Map<string, Uint8Array>()
  /** What a check of the tables would find. */
  damage: string | undefined
  /** The stores that are in quarantine. */
  quarantined = 0
  /** The last batches, as in LevelDB's own log, each with what undoes it. */
  private recent: { changes: Changes; undo: Changes }[] = []
  failsNextWrite = false
  /** Added to every write, give or take a fifth. */
  slowSyncMs = 0

  /** As if the data folder were copied now. */
  clone(): Drive {
    const copy = new Drive()
    copy.rows = this.rows.clone()
    for (const [name, file] of this.files) copy.files.set(name, SimFile.of(file.read()))
    return copy
  }

  apply(changes: ReadonlyMap<string, Uint8Array | undefined>): void {
    const undo = [...changes.keys()].map((key) => [key, this.rows.get(key)] as const)
    if (this.recent.push({ changes, undo }) > BATCHES_KEPT) this.recent.shift()
    applyChanges(this.rows, changes)
  }

  /** Undoes the `count` batches that came before the last `kept`, as a hole in LevelDB's log does. */
  loseBatches(kept: number, count: number): void {
    const batches = this.recent.splice(0).slice(-(kept + count))
    for (const { undo } of batches.toReversed()) applyChanges(this.rows, undo)
    for (const { changes } of batches.slice(count)) applyChanges(this.rows, changes)
  }

  quarantine(): void {
    this.rows = new BTree<string, Uint8Array>(undefined, compareKeys)
    this.recent = []
    this.damage = undefined
    for (const name of this.files.keys()) if (name.startsWith('wal/')) this.files.delete(name)
    this.quarantined++
  }
}
