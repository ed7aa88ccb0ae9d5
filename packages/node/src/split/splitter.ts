import {
  compareKeys,
  cutSlice,
  DONE,
  entryBytes,
  invariant,
  isChangingBounds,
  type Key,
  pagesOf,
  randomId,
  rangeBytesOf,
  RangewaveError,
  readProfile,
  rowBytes,
  sampleWeight,
  type Side,
  slice,
  type Span,
  sum,
} from '@rangewave/protocol'
import { hasManyRanges, type PeerContext } from '../context/context.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Primary } from '../replica/primary.js'

/** Ranges that are being counted for a split by size. Each reads the rows of the part that it cuts off. */
const SPLITS_BY_SIZE_MAX = 2
/** Of the size at which a range splits. One that is far larger loses a part at a time, so that each row is counted once. */
const PART_SHARE_MAX = 3 / 4
/** Counting this much is quick, and halves can be split side by side. */
const QUICK_PART_BYTES = 8 * 1024 * 1024
const ENTRIES_PER_PAGE = 1000

/** Drives splits in place (protocol's state-machine/split.ts): those that others ask for, and those of ranges that have grown. */
export class Splitter {
  private readonly finishing = new WeakMap<Primary, Promise<void>>()
  private splitsBySize = 0

  /** `evenBytesMax` gives the size above which a range is too coarse to even out the disks with. */
  constructor(
    private readonly context: PeerContext,
    private readonly replicas: LocalReplicas,
    evenBytesMax: () => number,
  ) {
    const run = replicas.chores.add((primary) => {
      const { state } = primary
      if (state.splitting) return this.finish(primary)
      const bytesMax = Math.min(rangeBytesOf(context.settings), evenBytesMax())
      const isDue =
        state.bytes > bytesMax && (state.keys > 1 || !!state.entryBytes) && this.splitsBySize < SPLITS_BY_SIZE_MAX
      if (!isDue || !hasManyRanges(context) || !isSettled(primary)) return undefined
      this.splitsBySize++
      return this.splitBySize(primary, bytesMax)
        .then((isSplit) => isSplit && context.ports.clock.soon(run))
        .finally(() => this.splitsBySize--)
    })
  }

  /** Gives the primary of the right half, which is on this peer too. */
  async splitAt(primary: Primary, key: Key): Promise<Primary> {
    const { ports, tunables, tasks } = this.context
    const id = randomId(ports.random)
    const side = await lighterSide(primary, key)
    if ((await primary.submit({ type: 'markSplit', id, key, side })) !== DONE) {
      throw new RangewaveError('REFUSED', `range ${primary.replica.id} cannot be split there now`)
    }
    ports.log.debug({ range: primary.replica.id, right: id }, 'split marked')
    await this.finish(primary)
    const right = (): Primary | undefined => this.replicas.get(id)?.primary
    await this.replicas.changed.until(() => !!right(), tunables.electionTicks * tunables.tickMs, tasks.signal)
    const elected = right()
    if (!elected) throw new RangewaveError('UNAVAILABLE', `the new range ${id} is not led here`)
    return elected
  }

  /** Gives the primary of a range with just these keys, which lie in one range that this peer leads. */
  async cutOut({ lo, hi }: Span): Promise<Primary> {
    let primary = this.replicas.primaries().find(({ state }) => state.lo <= lo && hi <= state.hi)
    if (!primary) throw new RangewaveError('REFUSED', 'the keys are no longer in one range here')
    if (primary.state.lo < lo) primary = await this.splitAt(primary, lo)
    if (hi < primary.state.hi) await this.splitAt(primary, hi)
    return primary
  }

  /** Does `cutOut` for each of some disjoint spans. Those of one range are parted in halves, which are then cut side by side. */
  cutOutEach(spans: readonly Span[]): Promise<Primary>[] {
    const parted = new Map<Span, Promise<unknown>>()
    const part = (some: Span[], primary: Promise<Primary>): void => {
      const half = some.length >> 1
      const middle = some[half]
      if (!middle) return
      if (half === 0) return void parted.set(middle, primary)
      const right = primary.then((whole) => this.splitAt(whole, middle.lo))
      const left = right.then(() => primary)
      part(some.slice(0, half), left)
      part(some.slice(half), right)
    }
    const sorted = spans.toSorted((a, b) => compareKeys(a.lo, b.lo))
    for (const primary of this.replicas.primaries()) {
      const { state } = primary
      const own = sorted.filter(({ lo, hi }) => state.lo <= lo && hi <= state.hi)
      part(own, Promise.resolve(primary))
    }
    return spans.map(async (span) => {
      await parted.get(span)
      return this.cutOut(span)
    })
  }

  private async splitBySize(primary: Primary, bytesMax: number): Promise<boolean> {
    const profile = await readProfile(primary.replica.range, [])
    const halfBytes = sum(profile.map(({ bytes }) => bytes)) / 2
    const partBytes = Math.min(halfBytes, Math.max(QUICK_PART_BYTES, PART_SHARE_MAX * bytesMax))
    const cut = cutSlice(profile, 'left', partBytes, ({ bytes }) => bytes, { least: Number.MIN_VALUE })
    return cut !== undefined && !!(await this.splitAt(primary, cut.boundary))
  }

  /** Finishes the split that is marked, whichever primary marked it. */
  private finish(primary: Primary): Promise<void> {
    const finished =
      this.finishing.get(primary) ?? this.countAndSplit(primary).finally(() => this.finishing.delete(primary))
    this.finishing.set(primary, finished)
    return finished
  }

  private async countAndSplit(primary: Primary): Promise<void> {
    const { state, replica, signal } = primary
    if (!state.splitting || signal.aborted) return
    const { id, key, side } = state.splitting
    // The cursors read this tick's rows, which have the changes since the mark in them.
    const { keys, bytes, entryBytes: addedEntryBytes = 0 } = state.splitting
    const atMark = { keys: -keys, bytes: -bytes, entryBytes: -addedEntryBytes }
    const span = slice(state, side, key)
    const entries = state.entryBytes ? replica.range.entries.scan(span, false) : undefined
    try {
      for await (const page of pagesOf(replica.range.rows.scan(span, false))) {
        if (signal.aborted) return
        atMark.keys += page.length
        for (const [rowKey, row] of page) atMark.bytes += rowBytes(rowKey, row)
      }
      for (let page; !signal.aborted && (page = await entries?.next(ENTRIES_PER_PAGE))?.length;) {
        const pageBytes = sum(page.map(([entryKey, entry]) => entryBytes(entryKey, entry)))
        atMark.bytes += pageBytes
        atMark.entryBytes += pageBytes
      }
    } finally {
      await entries?.close()
    }
    if (signal.aborted) return
    this.context.ports.log.debug({ range: replica.id, right: id }, 'split counted')
    invariant(atMark.keys >= 0 && atMark.bytes >= 0, 'a side has at least the rows that it has gained')
    if ((await primary.submit({ type: 'split', id, ...atMark })) !== DONE) return
    this.context.ports.log.info({ range: replica.id, right: id }, 'split a range')
  }
}

/** Whether neither its bounds nor its members are changing, and no reader would have to be split too. */
export function isSettled({ state, leader }: Primary): boolean {
  const { members, sharesReads } = state.membership
  const isMoving = members.some(({ voter, replaces }) => !voter || replaces !== undefined)
  return !isChangingBounds(state) && !isMoving && !sharesReads && leader.canChangeMembership
}

async function lighterSide({ replica, state }: Primary, key: Key): Promise<Side> {
  let leftBytes = 0
  for await (const page of pagesOf(replica.range.rows.scanSamples(slice(state, 'left', key)))) {
    for (const [, sample] of page) leftBytes += sampleWeight(sample).bytes
  }
  return leftBytes < state.bytes / 2 ? 'left' : 'right'
}
