import { contains, isEmpty, type Key, type Pair } from '@rangewave/protocol'
import { type Scan, scanPages } from '../query/scan.js'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import type { Moment } from '../snapshot/moment.js'

/** How a transaction's run reads. */
export interface RowSource {
  read(key: Key, call: Call): Promise<Uint8Array | undefined>
  pages(scan: Scan, newCall: () => Call): AsyncGenerator<Pair[]>
}

/** A run's reads from a snapshot, which need no validation. What lies outside it is read as usual, and then they do. */
export class SnapshotReads implements RowSource {
  hasStrayed = false
  /** The keys that are asked for in one tick share a request. */
  private lot: { keys: Key[]; rows: Promise<(Uint8Array | undefined)[]> } | undefined

  constructor(
    private readonly session: Session,
    readonly moment: Moment,
    private readonly live: RowSource,
  ) {}

  async read(key: Key, call: Call): Promise<Uint8Array | undefined> {
    if (!contains(this.moment.span, key)) return this.strayed().read(key, call)
    const keys = this.lot?.keys ?? []
    const { rows } = (this.lot ??= {
      keys,
      rows: Promise.resolve().then(() => {
        this.lot = undefined
        return this.moment.getMany(keys, () => call)
      }),
    })
    const at = keys.push(key) - 1
    return (await rows)[at]
  }

  pages(scan: Scan, newCall: () => Call): AsyncGenerator<Pair[]> {
    const { lo, hi } = this.moment.span
    const isInside = isEmpty(scan.span) || (lo <= scan.span.lo && scan.span.hi <= hi)
    return isInside
      ? scanPages(this.session, scan, this.moment.pageReader(newCall))
      : this.strayed().pages(scan, newCall)
  }

  private strayed(): RowSource {
    this.hasStrayed = true
    return this.live
  }
}
