/**
 * How a primary keeps indexes up with its rows. An entry is only a candidate, which a query checks against the row.
 *
 * 1. A write holds its keys' new entries, and has them added. Only then is it logged.
 * 2. The entries of a row that is replaced, and those of a write that has ended, become suspects.
 * 3. A suspect is removed if neither the row, a hold nor a prepared write has it.
 *
 * Invariant: every row has all its entries. Each addition and removal has a stamp above all earlier ones for its row, and a
 * removal spares what was added later. Suspects are only in memory, so a failover or a move may leave entries that no row has.
 * Those go when a query or `check` meets them.
 */
import { additionsOf, type Call, editEntries } from '@rangewave/client'
import {
  BATCH_MAX,
  contains,
  encodeStamp,
  entryKeyOf,
  hasCode,
  type Indexed,
  indexFrom,
  isActive,
  isIndexed,
  type Key,
  livenessOf,
  MOVED,
  mustBeUnique,
  type Mutation,
  type Pair,
  type Posting,
  RangewaveError,
  type Result,
  rowExpires,
  rowValue,
  schema,
  type Ticket,
  UNINDEXED,
  type Verdict,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Primary } from '../replica/primary.js'
import { type Hold, Holds } from './holds.js'
import { RecentPostings } from './recent-postings.js'
import { Suspects, type SuspectsByRow } from './suspects.js'
import { checkUnique } from './uniqueness.js'

/** A write waits this many first attempts for its entries, whether or not its sender still does. */
const PATIENCE_IN_CALLS = 4

export interface IndexedWrite {
  ticket: Ticket
  mutations: readonly Mutation[]
  /** A write batch's calls succeed one by one, and a prepared part's uniqueness is checked before the decision. */
  kind: 'atomic' | 'calls' | 'part'
}

const upkeeps = new WeakMap<Primary, Upkeep>()

export function upkeepOf(context: PeerContext, primary: Primary): Upkeep {
  let upkeep = upkeeps.get(primary)
  if (!upkeep) upkeeps.set(primary, (upkeep = new Upkeep(context, primary)))
  return upkeep
}

/** Calls `submit` once the write's entries are added, with what the command must carry to show that. */
export function withEntries(
  context: PeerContext,
  primary: Primary,
  write: IndexedWrite,
  submit: (indexed?: Indexed) => Promise<Result>,
): Promise<Result> {
  const { state, retries } = primary.replica.range
  const { catalog } = state
  const needsNone =
    !catalog ||
    !write.mutations.some(({ key }) => isIndexed(catalog, key)) ||
    retries.recall(write.ticket) !== 'new' ||
    (write.kind === 'atomic' && !write.mutations.every(({ key }) => contains(state, key)))
  const result = needsNone ? submit() : upkeepOf(context, primary).write(write, submit)
  return result.then(routedAgainIfUnindexed)
}

const routedAgainIfUnindexed = (result: Result): Result => (result === UNINDEXED ? MOVED : result)

export class Upkeep {
  private readonly holds = new Holds()
  private readonly suspects: Suspects
  private readonly postings: RecentPostings
  private readonly term: number
  private stamps = 0

  constructor(
    private readonly context: PeerContext,
    private readonly primary: Primary,
  ) {
    const { range, raft } = primary.replica
    this.term = raft.term
    this.postings = new RecentPostings(range.state)
    this.suspects = new Suspects(context, primary.signal, (suspects) => this.sweep(suspects))
    range.onReplace = (key) => {
      if (isIndexed(range.state.catalog, key)) this.suspect(key, this.postingsIn(key, range.rows.get(key)).keys())
    }
    primary.signal.addEventListener('abort', () => (range.onReplace = undefined))
  }

  nextStamp(): Uint8Array {
    return encodeStamp(this.primary.state.epoch, this.term, ++this.stamps)
  }

  newCall(): Call {
    const { router, tunables } = this.context
    return router.within(PATIENCE_IN_CALLS * tunables.callTimeoutMs, this.primary.signal)
  }

  async write({ mutations: all, kind }: IndexedWrite, submit: (indexed?: Indexed) => Promise<Result>): Promise<Result> {
    const { context, primary } = this
    const { epoch, lo, hi, catalog } = primary.state
    const mutations = all.filter(({ key }) => contains(primary.state, key) && isIndexed(catalog, key))
    const postings = this.postingsOfAll(mutations)
    const additions = additionsOf(this.lacking(postings))
    const stamp = this.nextStamp()

    let endTurn!: () => void
    const hold: Hold = { postings, turn: new Promise((resolve) => (endTurn = resolve)) }
    const keys = new Set(mutations.map(({ key }) => key))
    const earlier = this.holds.add(hold, keys)
    try {
      await editEntries(context, stamp, additions, this.newCall())
      await Promise.all(earlier)
      const unique = kind === 'part' ? [] : this.enforced(postings)
      const judgeOwn = (rival: Posting): Verdict | undefined =>
        keys.has(rival.key) ? this.judgeOf(rival.key, { hold, isAtomic: kind === 'atomic' })(rival) : undefined
      if (unique.length > 0)
        await checkUnique(context, primary, unique, { judgeOwn, waits: kind === 'atomic' }, this.newCall())
      const result = submit({ epoch, lo, hi })
      hold.turn = undefined
      endTurn()
      return await result
    } catch (error) {
      if (kind !== 'atomic' || !hasCode(error, 'CONDITION_FAILED')) throw error
      // A transaction that has read old rows should run again instead. Without its entries, the command cannot write.
      const result = await submit()
      if (result === UNINDEXED) throw error
      return result
    } finally {
      endTurn()
      this.holds.remove(hold, keys)
      for (const [entryKey, { key }] of postings) this.suspect(key, [entryKey])
    }
  }

  /** Throws unless the writes that a commit has prepared here keep every unique index. */
  async checkPrepared(commit: string): Promise<void> {
    const parts = this.primary.replica.range.commits.partsOf(commit)
    const unique = this.enforced(this.postingsOfAll(parts.flatMap(({ rwSet }) => rwSet.writes)))
    if (unique.length > 0)
      await checkUnique(this.context, this.primary, unique, { commit, waits: true }, this.newCall())
  }

  /**
   * Gives a function that judges postings of a row in this range, as it would be once the asker's own writes are applied. It is
   * good for this tick. A stale entry becomes a suspect.
   */
  judgeOf(
    key: Key,
    own: { commit?: string | undefined; hold?: Hold; isAtomic?: boolean },
  ): (posting: Posting) => Verdict {
    const prepared = this.preparedWriteOf(key)
    const isOwn = prepared !== undefined && prepared.commit === own.commit
    const stored = isOwn || own.isAtomic ? undefined : this.livePostings(key)
    const coming = this.postings.of(key, prepared?.value, 'stored')
    return (posting) => {
      const entryKey = entryKeyOf(posting)
      const [isStored, isPrepared] = [stored?.has(entryKey), coming.has(entryKey)]
      if ((isOwn && isPrepared) || (own.isAtomic && own.hold?.postings.has(entryKey)) || (isStored && !prepared))
        return 'live'
      if (isStored || isPrepared || this.holds.has(key, entryKey)) return 'pending'
      this.suspect(key, [entryKey])
      return 'stale'
    }
  }

  suspect(key: Key, entryKeys: Iterable<Key>): void {
    this.suspects.add(key, entryKeys)
  }

  /** It judges and takes its stamp in one tick, while this is the primary. The removals may then arrive at any time. */
  private async sweep(suspects: SuspectsByRow): Promise<void> {
    const { context, primary } = this
    const stale: [key: Key, entryKey: Key][] = []
    for (const [key, entryKeys] of suspects) {
      if (!contains(primary.state, key)) continue
      if (this.preparedWriteOf(key)) {
        this.suspect(key, entryKeys)
        continue
      }
      const live = this.livePostings(key)
      for (const entryKey of entryKeys)
        if (!live.has(entryKey) && !this.holds.has(key, entryKey)) stale.push([key, entryKey])
    }
    this.postings.clear()
    if (stale.length === 0) return
    const removals = stale.map(([, entryKey]): Pair => [entryKey, schema.NO_BYTES])
    try {
      await editEntries(context, this.nextStamp(), removals, this.newCall())
      context.ports.log.debug({ range: primary.replica.id, entries: stale.length }, 'removed stale index entries')
    } catch (error) {
      for (const [key, entryKey] of stale) this.suspect(key, [entryKey])
      throw error
    }
  }

  /**
   * A row has its entries in an index that is ready, and a hold keeps them there. But an expiring row may lose them at any
   * time, and a unique entry must be added before its rivals are looked for.
   */
  private lacking(postings: Map<Key, Posting>): [Key, Posting][] {
    const { state, rows } = this.primary.replica.range
    const built = new Set(
      state.catalog?.indexes.flatMap(({ id, phase, unique }) => (phase === 'ready' && !unique ? id : [])),
    )
    let stored: { key: Key; postings: ReadonlyMap<Key, Posting> } | undefined
    return [...postings].filter(([entryKey, { id, key }]) => {
      if (!built.has(id)) return true
      if (stored?.key !== key) {
        const row = rows.get(key)
        stored = { key, postings: this.postingsIn(key, row && !rowExpires(row) ? row : undefined) }
      }
      return !stored.postings.has(entryKey)
    })
  }

  private enforced(postings: Map<Key, Posting>): Posting[] {
    const ids = new Set(
      this.primary.state.catalog?.indexes.flatMap((index) => (index.unique && isActive(index) ? index.id : [])),
    )
    return [...postings.values()].filter(({ id, term }) => ids.has(id) && mustBeUnique(term))
  }

  private preparedWriteOf(key: Key): { commit: string; value: Uint8Array | undefined } | undefined {
    const { commits } = this.primary.replica.range
    for (const { id, rwSet } of commits.hasLocks ? commits.held() : []) {
      const write = rwSet.writes[indexFrom(rwSet.writes, key)]
      if (write?.key === key) return { commit: id, value: write.value }
    }
    return undefined
  }

  private livePostings(key: Key): Map<Key, Posting> {
    const { range } = this.primary.replica
    const row = range.rows.get(key)
    return this.postingsIn(key, row && livenessOf(range)(key, row) ? row : undefined)
  }

  private postingsIn(key: Key, row: Uint8Array | undefined): Map<Key, Posting> {
    return this.postings.of(key, row && rowValue(row), 'stored')
  }

  private postingsOfAll(mutations: readonly Mutation[]): Map<Key, Posting> {
    const all = new Map<Key, Posting>()
    let bytes = 0
    for (const { key, value } of mutations) {
      for (const [entryKey, posting] of this.postings.of(key, value, 'adding')) {
        all.set(entryKey, posting)
        bytes += entryKey.length + key.length
      }
      if (bytes > BATCH_MAX.bytes)
        throw new RangewaveError('TOO_LARGE', 'the index entries of one write are over 64 MiB')
    }
    return all
  }
}
