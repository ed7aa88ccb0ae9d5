import { type Call, judgePostings, scanEntries, type Session } from '@rangewave/client'
import {
  entrySpan,
  hasCode,
  type Index,
  INDEX_ROWS,
  LEVEL_2,
  mustBeUnique,
  type Posting,
  postingOf,
  prefixSpan,
  quotedKey,
  RangewaveError,
  READ_CATALOG,
  sleep,
  START,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

const ENTRIES_PER_PAGE = 1000
const PATIENCE_IN_CALLS = 8

/** The faults of the indexes that are ready. On the way, the entries that no row has are removed. */
export async function verifyIndexes(context: PeerContext): Promise<string[]> {
  const { router, tunables, cluster, tasks } = context
  if (cluster.level < LEVEL_2) return []
  const newCall = (): Call => router.within(PATIENCE_IN_CALLS * tunables.callTimeoutMs, tasks.signal)
  const faults: string[] = []

  async function verify(index: Index): Promise<void> {
    const { id, name, prefix } = index
    const { lo, hi: end } = prefixSpan(prefix)
    let missing = 0
    for (let key = lo; key < end;) {
      const page = await router.toKey(INDEX_ROWS, { key }, { id, end, onlyCheck: true }, newCall())
      key = page.reached
      missing += page.missing
    }
    if (missing > 0) faults.push(`index ${name} lacks entries for ${missing} rows; drop it and create it again`)
    for await (const postings of postingPages(context, id, newCall))
      await judgePostings(context, postings, undefined, newCall())
    if (index.unique) faults.push(...(await findClashes(context, index, newCall)))
  }

  try {
    const { indexes } = await router.toKey(READ_CATALOG, { key: START }, {}, newCall())
    for (const index of indexes) {
      if (index.failure) faults.push(`index ${index.name} could not be built: ${index.failure.message}`)
      if (index.phase !== 'ready') continue
      await verify(index).catch((error: unknown) => {
        // It was dropped meanwhile.
        if (!hasCode(error, 'REFUSED')) throw error
      })
    }
  } catch (error) {
    if (!(error instanceof RangewaveError)) throw error
    faults.push(`the indexes could not be verified: ${error.message}`)
  }
  return faults
}

/**
 * Says which two rows have one value in a unique index, if any do. It waits for the writes that are under way, since one may have
 * looked for its rivals before the build had added them.
 */
export async function findClashes(session: Session, index: Index, newCall: () => Call): Promise<[string] | []> {
  async function isLive(posting: Posting): Promise<boolean> {
    const call = newCall()
    for (;;) {
      const verdict = (await judgePostings(session, [posting], undefined, call)).get(posting)
      if (verdict !== 'pending') return verdict === 'live'
      if (session.ports.clock.now() >= call.deadlineMs)
        throw new RangewaveError('UNAVAILABLE', 'a write is still under way')
      await sleep(session.ports.clock, session.tunables.deferredWorkMs, call.signal)
    }
  }
  let last: Posting | undefined
  for await (const postings of postingPages(session, index.id, newCall)) {
    for (const posting of postings) {
      if (last?.term === posting.term && mustBeUnique(posting.term) && (await isLive(last))) {
        if (!(await isLive(posting))) continue
        // A commit may have passed the value from one to the other between the two reads.
        if (await isLive(last)) {
          const keys = `${quotedKey(last.key)} and ${quotedKey(posting.key)}`
          return [`the keys ${keys} have the same value, so index ${index.name} cannot be unique`]
        }
      }
      last = posting
    }
  }
  return []
}

async function* postingPages(session: Session, id: number, newCall: () => Call): AsyncGenerator<Posting[]> {
  const scan = { id, span: entrySpan(id), reverse: false, pageLimit: () => ENTRIES_PER_PAGE }
  for await (const page of scanEntries(session, scan, newCall)) yield page.map(postingOf)
}
