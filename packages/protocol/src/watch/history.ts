/**
 * The recent changes of a range's watched keys, in blocks, with an index of the blocks in memory. Changes lie in the order in
 * which they came, and that is not quite the order of their versions: a commit reserves its version early, and a piece brings
 * older changes.
 *
 * Invariant: whatever is dropped raises the floor of each watch that has its key. So a reader gets every change, or knows that
 * it cannot.
 */
import { invariant } from '../base/errors.js'
import { contains, END, keyAfter, maxKey, minKey, overlaps, prefixSpan, type Span, START } from '../base/keys.js'
import { RecentSpans } from '../range/recent-spans.js'
import { rowVersion } from '../range/row.js'
import { prefixed, readAll, type Table } from '../range/table.js'
import { packPairs, unpackPairs } from '../wire/packing.js'
import { double, type Infer, message, string } from '../wire/schema.js'
import { type Change, changeBytes, compareChanges } from './changes.js'
import { raiseFloors, type Watch, Watches } from './watches.js'

/** What is known of a block without reading it. Its keys lie within the span, and its versions from `first` to `last`. */
const Block = message('HistoryBlock', {
  sequence: [1, double],
  lo: [2, string],
  hi: [3, string],
  first: [4, double],
  last: [5, double],
  bytes: [6, double],
})
type Block = Infer<typeof Block>

/** What goes with some keys when they leave a range. */
export interface MovedHistory {
  watches: Watch[]
  changes: Change[]
}

/** Says of a reader's keys that it has every change up to a version. */
export interface Segment extends Span {
  version: number
}

/** The newest block is written again with each entry, so it must be small. */
const BLOCK_BYTES = 8192
const BLOCKS_MIN = 16
/** A block's span is rounded outward to keys this short. */
const BOUND_BYTES_MAX = 48

export class History {
  readonly watches: Watches
  /** The keys of the latest changes, so that a reader who waits can tell cheaply whether to look. */
  readonly recent = new RecentSpans()
  /** Oldest first. */
  private blocks: Block[] = []
  private bytes = 0
  /** The block that was last added to. */
  private open: { block: Block; changes: Change[]; isSaved: boolean } | undefined
  private readonly contents: Table
  private readonly index: Table

  constructor(table: Table) {
    this.watches = new Watches(table)
    this.contents = prefixed(table, 'h')
    this.index = prefixed(table, 'i')
  }

  async load(): Promise<void> {
    await this.watches.load()
    this.blocks = (await readAll(this.index)).map(([, block]) => Block.decode(block))
    for (const { bytes } of this.blocks) this.bytes += bytes
  }

  record(change: Change): void {
    const { historyBytesMax } = this.watches
    let block = this.blocks.at(-1)
    if (!block || block.bytes >= Math.min(BLOCK_BYTES, historyBytesMax / BLOCKS_MIN)) {
      block = emptyBlock((block?.sequence ?? 0) + 1)
      this.blocks.push(block)
    }
    if (this.open?.block !== block) {
      this.save()
      this.open = { block, changes: block.bytes > 0 ? this.changesIn(block) : [], isSaved: false }
    }
    this.open.changes.push(change)
    this.open.isSaved = false
    this.widen(block, change)
    this.recent.note({ lo: change[0], hi: keyAfter(change[0]) })
    for (
      let oldest;
      this.bytes > historyBytesMax && (oldest = this.blocks[0]) && oldest !== block;
      this.blocks.shift()
    ) {
      this.watches.raiseFloors(this.changesIn(oldest))
      this.rewrite(oldest, [])
    }
  }

  /**
   * The changes that a reader lacks, up to the version `limit`, in order, and about `bytesMax` of them. With these it has all
   * up to `through`. Its segments are in order and leave no gap.
   */
  read(segments: readonly Segment[], limit: number, bytesMax: number): { changes: Change[]; through: number } {
    const span = { lo: segments[0]?.lo ?? START, hi: segments.at(-1)?.hi ?? START }
    const lowest = Math.min(...segments.map(({ version }) => version))
    const isLacking = ([key, row]: Change): boolean =>
      key >= span.lo && rowVersion(row) > (segments.find(({ hi }) => key < hi)?.version ?? Infinity)
    const blocks = this.blocks.filter((block) => block.last > lowest && block.first <= limit && overlaps(block, span))
    const found: Change[] = []
    let [through, readBytes] = [limit, 0]
    for (const block of blocks.sort((a, b) => a.first - b.first)) {
      if (readBytes >= bytesMax && block.first - 1 > lowest) {
        through = block.first - 1
        break
      }
      readBytes += block.bytes
      for (const change of this.changesIn(block)) if (isLacking(change)) found.push(change)
    }
    const changes = found.filter(([, row]) => rowVersion(row) <= through).sort(compareChanges)
    const next = changes[countWithin(changes, bytesMax)]
    if (!next) return { changes, through }
    return { changes: changes.slice(0, changes.indexOf(next)), through: rowVersion(next[1]) - 1 }
  }

  /** Drops the watches that have lapsed, and the blocks that no other has a use for. */
  sweep(clockMs: number): void {
    if (this.watches.soonestMs > clockMs) return
    this.watches.sweep(clockMs)
    this.dropUnwatched()
  }

  /** Takes out what lies in `span`, and gives the newest `bytesMax` of it. */
  extract(span: Span, bytesMax: number): MovedHistory {
    const changes: Change[] = []
    for (const block of this.blocks.filter((each) => overlaps(each, span))) {
      const all = this.changesIn(block)
      const kept = all.filter(([key]) => !contains(span, key))
      if (kept.length === all.length) continue
      for (const change of all) if (contains(span, change[0])) changes.push(change)
      this.rewrite(block, kept)
    }
    const watches = this.watches.extract(span)
    this.dropUnwatched()
    changes.sort(compareChanges).reverse()
    raiseFloors(watches, changes.splice(countWithin(changes, bytesMax)))
    return { watches, changes: changes.reverse() }
  }

  take({ watches, changes }: MovedHistory): void {
    this.watches.take(watches)
    for (const change of changes) if (this.watches.covers(change[0])) this.record(change)
  }

  /** It must reach the disk together with the changes that came before it. */
  save(): void {
    if (!this.open || this.open.isSaved) return
    this.write(this.open.block, this.open.changes)
    this.open.isSaved = true
  }

  private changesIn(block: Block): Change[] {
    if (this.open?.block === block) return this.open.changes
    const packed = this.contents.get(storageKey(block))
    invariant(packed, 'a block of history is stored with its index')
    return unpackPairs(packed)
  }

  private widen(block: Block, change: Change): void {
    const [key, row] = change
    const short = key.slice(0, BOUND_BYTES_MAX)
    const version = rowVersion(row)
    block.lo = minKey(block.lo, short)
    if (key >= block.hi) block.hi = maxKey(block.hi, short === key ? keyAfter(key) : prefixSpan(short).hi)
    block.first = Math.min(block.first, version)
    block.last = Math.max(block.last, version)
    block.bytes += changeBytes(change)
    this.bytes += changeBytes(change)
  }

  private rewrite(block: Block, changes: readonly Change[]): void {
    if (this.open?.block === block) this.open = undefined
    this.bytes -= block.bytes
    Object.assign(block, emptyBlock(block.sequence))
    for (const change of changes) this.widen(block, change)
    this.write(block, changes)
  }

  private write(block: Block, changes: readonly Change[]): void {
    const key = storageKey(block)
    if (changes.length > 0) {
      this.contents.put(key, packPairs(changes))
      this.index.put(key, Block.encode(block))
    } else {
      this.contents.delete(key)
      this.index.delete(key)
    }
  }

  private dropUnwatched(): void {
    for (const block of this.blocks) if (block.bytes > 0 && !this.watches.reach(block)) this.rewrite(block, [])
    this.blocks = this.blocks.filter(({ bytes }) => bytes > 0)
  }
}

function emptyBlock(sequence: number): Block {
  return { sequence, lo: END, hi: START, first: Infinity, last: 0, bytes: 0 }
}

function storageKey({ sequence }: Block): string {
  return sequence.toString(16).padStart(12, '0')
}

/** How many of the first changes it takes to reach `bytesMax`. */
function countWithin(changes: readonly Change[], bytesMax: number): number {
  let bytes = 0
  return changes.findIndex((change) => (bytes += changeBytes(change)) >= bytesMax) + 1 || changes.length
}
