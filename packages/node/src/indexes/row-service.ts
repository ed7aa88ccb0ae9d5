import { additionsOf, editEntries, findEntries } from '@rangewave/client'
import {
  CHECK_UNIQUE,
  contains,
  entryKeyOf,
  INDEX_ROWS,
  intersect,
  isActive,
  isBoundary,
  isByteString,
  isMaintained,
  JUDGE_POSTINGS,
  type Key,
  livenessOf,
  type Method,
  type Posting,
  postingsOf,
  RangewaveError,
  reachedBy,
  readSome,
  rowValue,
  rowVersion,
  spanOfKey,
  STAMP_BYTES,
  type Verdict,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Primary } from '../replica/primary.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { awaitPreparedWrites, type Destination } from '../serving/lock-queue.js'
import { malformed } from '../serving/requests.js'
import { GivesWay } from '../upkeep/uniqueness.js'
import { upkeepOf } from '../upkeep/upkeep.js'

const ROWS_PER_PAGE_MAX = 2000
const ENTRY_BYTES_PER_PAGE_MAX = 256 * 1024
const POSTINGS_MAX = 1000

/** What the owners of indexed rows do, beside keeping indexes up with their writes. */
export function serveIndexedRows(context: PeerContext, replicas: LocalReplicas, dispatcher: Dispatcher): void {
  // A primary must notice deletes and reaps too.
  replicas.on('primary', (primary) => upkeepOf(context, primary))

  /** Has `serve` called with all that was acknowledged so far applied. */
  function onPrimary<In, Out>(
    method: Method<In, Out>,
    serve: (primary: Primary, input: In, to: Destination) => Promise<Out | undefined> | Out,
  ): void {
    dispatcher.onChange(method, async (primary, input, to) => {
      await primary.readIndex()
      return contains(primary.state, to.key) && !primary.signal.aborted ? serve(primary, input, to) : undefined
    })
  }

  onPrimary(JUDGE_POSTINGS, (primary, { postings, commit }, to) => {
    const isSound = ({ id, term, key }: Posting): boolean =>
      Number.isInteger(id) &&
      id >= 0 &&
      id < 2 ** 32 &&
      isByteString(term + key) &&
      isBoundary(entryKeyOf({ id, term, key }))
    if (postings.length > POSTINGS_MAX || postings[0]?.key !== to.key || !postings.every(isSound))
      throw malformed('postings are few, and are addressed to the first row')
    const upkeep = upkeepOf(context, primary)
    const verdicts: Verdict[] = []
    let row: { key: Key; judge: (posting: Posting) => Verdict } | undefined
    let bytesLeft = context.tunables.pageBytesMax
    for (const posting of postings) {
      const { key } = posting
      if (row?.key !== key) {
        if (!contains(primary.state, key) || bytesLeft <= 0) break
        bytesLeft -= primary.replica.range.rows.get(key)?.length ?? 0
        row = { key, judge: upkeep.judgeOf(key, { commit }) }
      }
      // Only an entry that this row's owner would have added may be removed for it.
      const isKnown = primary.state.catalog?.indexes.some((index) => index.id === posting.id && isMaintained(index))
      verdicts.push(isKnown ? row.judge(posting) : 'pending')
    }
    return { verdicts }
  })

  onPrimary(CHECK_UNIQUE, async (primary, { commit }) => {
    const reached = primary.state.hi
    try {
      await upkeepOf(context, primary).checkPrepared(commit)
      return { reached, givesWay: false }
    } catch (error) {
      if (!(error instanceof GivesWay)) throw error
      return { reached, givesWay: true }
    }
  })

  onPrimary(INDEX_ROWS, async (primary, { id, end, onlyCheck }, to) => {
    const { range } = primary.replica
    const { state, rows } = range
    if (!(await awaitPreparedWrites(context, primary.replica, { lo: to.key, hi: end }, to))) return undefined
    const index = state.catalog?.indexes.find((each) => each.id === id && isActive(each))
    if (!index) throw new RangewaveError('REFUSED', 'the index has been dropped')
    const upkeep = upkeepOf(context, primary)
    const span = intersect(state, { lo: to.key, hi: end })
    const stamp = upkeep.nextStamp()
    const { pageBytesMax } = context.tunables
    const read = await readSome(rows.scan(span, false), ROWS_PER_PAGE_MAX, pageBytesMax, livenessOf(range))
    const page: { key: Key; row: Uint8Array; postings: Map<Key, Posting> }[] = []
    let entryBytesLeft = ENTRY_BYTES_PER_PAGE_MAX
    for (const [key, row] of read.pairs) {
      const postings = postingsOf([index], key, rowValue(row), 'adding')
      page.push({ key, row, postings })
      if ((entryBytesLeft -= postings.size * (key.length + STAMP_BYTES)) <= 0) break
    }
    const last = page.length < read.pairs.length ? page.at(-1)?.key : read.last
    const postings = page.flatMap((each) => [...each.postings])
    const isUnchanged = ({ key, row }: { key: Key; row: Uint8Array }): boolean => {
      const now = contains(state, key) ? rows.get(key) : undefined
      return now !== undefined && rowVersion(now) === rowVersion(row) && livenessOf(range)(key, now)
    }
    const reply = {
      reached: reachedBy(last, span, false),
      rows: page.length,
      indexedRows: page.filter((each) => each.postings.size > 0).length,
      missing: 0,
    }
    if (!onlyCheck) {
      await editEntries(context, stamp, additionsOf(postings), upkeep.newCall())
      // A write may have come between, and its removals may have passed these additions.
      for (const each of page) if (!isUnchanged(each)) upkeep.suspect(each.key, each.postings.keys())
      return reply
    }
    const found = new Set<Key>()
    const spans = postings.map(([key]) => spanOfKey({ key }))
    await findEntries(context, spans, upkeep.newCall(), (entries) => entries.forEach(([key]) => found.add(key)))
    await primary.readIndex()
    const lacksOne = (each: (typeof page)[number]): boolean => [...each.postings.keys()].some((key) => !found.has(key))
    return { ...reply, missing: page.filter((each) => lacksOne(each) && isUnchanged(each)).length }
  })
}
