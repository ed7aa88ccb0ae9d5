import {
  compareKeys,
  EDIT_ENTRIES,
  END,
  entryTailOf,
  FIND_ENTRIES,
  inParallel,
  JUDGE_POSTINGS,
  type Key,
  maxKey,
  packPairs,
  type Pair,
  type Posting,
  type Span,
  unpackPairs,
  type Verdict,
} from '@rangewave/protocol'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'

/** One request's share of some edits, postings or spans. */
const ITEMS_PER_REQUEST_MAX = 1000
const BYTES_PER_REQUEST_MAX = 256 * 1024
const REQUESTS_AT_ONCE_MAX = 8

/** `tails` has an empty one for each entry that is to be removed. */
export async function editEntries(session: Session, stamp: Uint8Array, tails: Pair[], call: Call): Promise<void> {
  await toOwners(session, tails, keyOfEdit, async (some) => {
    const input = { stamp, edits: packPairs(some) }
    return (await session.router.toKey(EDIT_ENTRIES, { key: some[0][0] }, input, call)).count
  })
}

export function additionsOf(postings: Iterable<[Key, Posting]>): Pair[] {
  return Array.from(postings, ([entryKey, posting]) => [entryKey, entryTailOf(posting)])
}

/** Calls `visit` with each page of the entries in these disjoint spans. */
export async function findEntries(
  session: Session,
  spans: readonly Span[],
  call: Call,
  visit: (entries: Pair[]) => Promise<void> | void,
): Promise<void> {
  const left = spans.map((span) => ({ ...span }))
  await toOwners(session, left, loOf, async (some) => {
    const { rows, reached } = await session.router.toKey(FIND_ENTRIES, { key: some[0].lo }, { spans: some }, call)
    await visit(unpackPairs(rows))
    const done = some.filter(({ hi }) => hi <= reached).length
    const next = some[done]
    if (next) next.lo = maxKey(next.lo, reached)
    return done
  })
}

/** Asks the rows' owners, who also have the stale entries removed. */
export async function judgePostings<P extends Posting>(
  session: Session,
  postings: readonly P[],
  commit: string | undefined,
  call: Call,
): Promise<Map<P, Verdict>> {
  const judged = new Map<P, Verdict>()
  await toOwners(session, postings, keyOfPosting, async (some) => {
    const input = { postings: some, commit }
    const { verdicts } = await session.router.toKey(JUDGE_POSTINGS, { key: some[0].key }, input, call)
    some.slice(0, verdicts.length).forEach((posting, at) => judged.set(posting, verdicts[at] ?? 'pending'))
    return verdicts.length
  })
  return judged
}

/** Sends items in key order, cut where ranges were last heard to end. `send` gives how many of them are done with. */
async function toOwners<T>(
  { routes }: Session,
  items: readonly T[],
  keyOf: (item: T) => Key,
  send: (some: [T, ...T[]]) => Promise<number>,
): Promise<void> {
  const runs: { items: T[]; bytes: number; hi: Key }[] = []
  for (const item of items.toSorted((a, b) => compareKeys(keyOf(a), keyOf(b)))) {
    const key = keyOf(item)
    let run = runs.at(-1)
    if (!run || key >= run.hi || run.items.length >= ITEMS_PER_REQUEST_MAX || run.bytes >= BYTES_PER_REQUEST_MAX)
      runs.push((run = { items: [], bytes: 0, hi: routes.cache.find({ key })?.hi ?? END }))
    run.items.push(item)
    run.bytes += key.length
  }
  await inParallel(runs, REQUESTS_AT_ONCE_MAX, async ({ items: left }) => {
    while (left.length > 0) left.splice(0, await send(left as [T, ...T[]]))
  })
}

const keyOfEdit = ([key]: Pair): Key => key
const keyOfPosting = ({ key }: Posting): Key => key
const loOf = ({ lo }: Span): Key => lo
