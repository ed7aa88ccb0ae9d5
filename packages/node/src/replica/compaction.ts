/**
 * Compacts what deleted rows leave in LevelDB. It keeps a marker for each deleted key until a compaction meets it, and
 * a scan steps over the markers one by one, so the head of a queue gets slower to read with every delete.
 *
 * 1. Each replica samples the keys that it deletes.
 * 2. A pass looks for spans with many deletes and few live bytes, by halving the samples.
 * 3. It compacts those spans and forgets their samples. The others are kept, and add up with later ones.
 *
 * So the live rows that are rewritten are in proportion to the deletes, whatever the size of the range. Nothing here
 * changes what a read gives.
 */
import {
  type DeleteSample,
  ENTRY_PREFIX,
  EVERYTHING,
  mergeSamples,
  pagesOf,
  prefixSpan,
  type Rows,
  rowTableKey,
  sampleWeight,
  sleep,
  type Span,
  START,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import { type ExtentTable, tableOf } from '../store/extent-table.js'
import type { Store } from '../store/store.js'
import type { LocalReplicas } from './local-replicas.js'
import type { Replica } from './replica.js'

const PASS_PERIODS = 2
/** The pause after a slow pass is this many times as long as the pass, up to a cap. */
const PAUSE_FACTOR = 3
const PAUSE_PERIODS_MAX = 20

/** Stepping over fewer markers costs a scan less than its round trip. */
const DELETES_MIN = 1000
/** The live bytes that a span may hold for each delete, and still be compacted. */
const LIVE_BYTES_PER_DELETE_MAX = 128

const RECLAIM_BYTES_MIN = 256 * 1024

/** What the last pass saw of a replica. */
interface Seen {
  bytes: number
  /** The most bytes that it has held since it was last compacted whole. */
  peakBytes: number
  /** Likewise, of its index entries. */
  peakEntryBytes: number
  sampled: number
  extents?: unknown
}

export function startCompaction({ tasks, tunables, ports, store }: PeerContext, replicas: LocalReplicas): void {
  const { maintenanceMs } = tunables
  const seenOf = new WeakMap<Replica, Seen>()
  let tookMs = 0

  async function compact({ state, range }: Replica, seen: Seen): Promise<void> {
    const { bytes, entryBytes = 0, outgoing } = state
    const isShrinking = bytes < seen.bytes
    // A split deletes nothing.
    if (seen.extents !== tableOf(range).extents)
      Object.assign(seen, { extents: tableOf(range).extents, peakBytes: 0, peakEntryBytes: 0 })
    seen.bytes = bytes
    seen.peakBytes = Math.max(seen.peakBytes, bytes)
    seen.peakEntryBytes = Math.max(seen.peakEntryBytes, entryBytes)
    if (outgoing) return
    const table = tableOf(range)
    if (seen.sampled !== range.rows.deleted.sampled) {
      seen.sampled = range.rows.deleted.sampled
      await compactDeleted(store, table, range.rows)
    }
    // A few large rows, deleted or overwritten, hold much disk too. That is freed once a quarter of the bytes has gone.
    const hasShrunk = (peak: number, now: number): boolean =>
      !isShrinking && peak - now > Math.max(RECLAIM_BYTES_MIN, peak / 4)
    if (hasShrunk(seen.peakBytes, bytes)) {
      Object.assign(seen, { peakBytes: bytes, peakEntryBytes: entryBytes })
      for (const span of table.storedSpans(EVERYTHING)) await store.compact(span)
    } else if (hasShrunk(seen.peakEntryBytes, entryBytes)) {
      seen.peakEntryBytes = entryBytes
      for (const span of table.storedSpans(prefixSpan(ENTRY_PREFIX))) await store.compact(span)
    }
  }

  async function pass(): Promise<void> {
    const startMs = ports.clock.now()
    for (const replica of [...replicas.held()]) {
      const seen = seenOf.get(replica) ?? { bytes: 0, peakBytes: 0, peakEntryBytes: 0, sampled: 0 }
      seenOf.set(replica, seen)
      const isQuiet = seen.bytes === replica.state.bytes && seen.sampled === replica.range.rows.deleted.sampled
      if (!isQuiet || seen.peakBytes > seen.bytes) await compact(replica, seen)
    }
    tookMs = ports.clock.now() - startMs
  }

  const pauseMs = (): number =>
    Math.min(Math.max(PAUSE_FACTOR * tookMs, PASS_PERIODS * maintenanceMs), PAUSE_PERIODS_MAX * maintenanceMs)
  tasks.loop(tasks.signal, pass, () => sleep(ports.clock, tasks.alignToTick(pauseMs()), tasks.signal))
}

/** Compacts the spans where deletes are dense. */
export async function compactDeleted(store: Store, table: ExtentTable, rows: Rows): Promise<void> {
  const samples = rows.deleted.take()
  const dense = await denseGroups(rows, samples)
  const doomed = new Set(dense.flat())
  rows.deleted.putBack(samples.filter((sample) => !doomed.has(sample)))
  if (dense.length === 0) return

  // A backup's cursor, say, still reads the deleted rows.
  await store.synced()
  await store.cursorsClosed()
  // LevelDB rewrites a file of its last level only if a newer file overlaps it, and may put its memory table straight
  // there. So the memory table is written out first, and then the sampled keys are deleted once more.
  await store.compact({ lo: START, hi: START })
  // The replica may have split or been dropped meanwhile, but a key that is absent can always be deleted.
  for (const key of [...doomed].map(({ lo }) => table.storedKey(rowTableKey(lo)))) {
    if (store.get(key) === undefined) store.delete(key)
  }
  for (const { lo, hi } of dense.map(mergeSamples)) {
    for (const span of table.storedSpans({ lo: rowTableKey(lo), hi: rowTableKey(hi) })) await store.compact(span)
  }
}

/** The groups of neighbouring samples whose spans are worth compacting. */
async function denseGroups(rows: Rows, samples: DeleteSample[]): Promise<DeleteSample[][]> {
  const whole = mergeSamples(samples)
  if (whole.deletes < DELETES_MIN) return []
  if (await holdsAtMost(rows, whole, whole.deletes * LIVE_BYTES_PER_DELETE_MAX)) return [samples]
  if (samples.length === 1) return []
  const half = samples.length >> 1
  return [...(await denseGroups(rows, samples.slice(0, half))), ...(await denseGroups(rows, samples.slice(half)))]
}

/** Goes by the sample of the rows' sizes, and reads no row. */
async function holdsAtMost(rows: Rows, span: Span, bytesMax: number): Promise<boolean> {
  let bytes = 0
  for await (const page of pagesOf(rows.scanSamples(span))) {
    for (const [, sample] of page) bytes += sampleWeight(sample).bytes
    if (bytes > bytesMax) return false
  }
  return true
}
