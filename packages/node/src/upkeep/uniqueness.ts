/**
 * Unique indexes. A write first adds its entry, and then looks for rivals: other rows' entries with the same term. Each rival's
 * owner says whether its row has that term, or may be about to.
 *
 * Invariant: of two writes with one term, the later to add its entry sees the other. It waits for no lock: a write gives way at
 * once to one under way with a lower key, and waits for a higher one only for a bounded time.
 */
import { type Call, findEntries, judgePostings } from '@rangewave/client'
import {
  backoffMs,
  entryPrefix,
  type Key,
  type Posting,
  postingOf,
  prefixSpan,
  RangewaveError,
  sleep,
  START,
  uniqueViolation,
  type Verdict,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Primary } from '../replica/primary.js'

interface Asker {
  /** The prepared commit whose writes count as applied. */
  commit?: string
  /** Gives a verdict on a rival that the same command writes. */
  judgeOwn?: (rival: Posting) => Verdict | undefined
  waits: boolean
}

const PAUSE_FIRST_MS = 2

/** Nothing was changed, and the write may be tried again. */
export class GivesWay extends RangewaveError {
  constructor() {
    super('UNAVAILABLE', 'another write with the same unique value is under way; try again')
  }
}

/** Throws `CONDITION_FAILED` if another row has one of the terms, and `GivesWay` if the write must give way and try again. */
export async function checkUnique(
  context: PeerContext,
  primary: Primary,
  postings: readonly Posting[],
  asker: Asker,
  call: Call,
): Promise<void> {
  const { ports, tunables } = context
  const untilMs = ports.clock.now() + tunables.holdMs
  const ownKeys = new Map<Key, Key>()
  for (const { id, term, key } of postings) {
    const twin = ownKeys.get(entryPrefix(id) + term)
    if (twin !== undefined && twin !== key)
      throw asker.waits ? violation(primary, key, { id, term, key: twin }) : new GivesWay()
    ownKeys.set(entryPrefix(id) + term, key)
  }
  const ownKeyOf = ({ id, term }: Posting): Key => ownKeys.get(entryPrefix(id) + term) ?? START

  async function stillPending(rivals: readonly Posting[]): Promise<Posting[]> {
    const own = new Map(rivals.map((rival) => [rival, asker.judgeOwn?.(rival)]))
    const others = rivals.filter((rival) => own.get(rival) === undefined)
    const judged = await judgePostings(context, others, asker.commit, call)
    const verdictOf = (rival: Posting): Verdict | undefined => judged.get(rival) ?? own.get(rival)
    const live = rivals.find((rival) => verdictOf(rival) === 'live')
    if (live) throw violation(primary, ownKeyOf(live), live)
    return rivals.filter((rival) => verdictOf(rival) === 'pending')
  }

  await findEntries(context, [...ownKeys.keys()].map(prefixSpan), call, async (entries) => {
    let rivals = entries.map(postingOf).filter((rival) => rival.key !== ownKeyOf(rival))
    for (let tries = 0; (rivals = await stillPending(rivals)).length > 0; tries++) {
      if (!asker.waits || ports.clock.now() > untilMs || rivals.some((rival) => rival.key < ownKeyOf(rival))) {
        ports.log.debug({ range: primary.replica.id }, 'a write gave way to another with its unique value')
        throw new GivesWay()
      }
      await sleep(ports.clock, backoffMs(ports.random, tries, PAUSE_FIRST_MS, tunables.holdMs / 4), call.signal)
    }
  })
}

function violation({ state }: Primary, key: Key, rival: Posting): RangewaveError {
  const name = state.catalog?.indexes.find(({ id }) => id === rival.id)?.name
  return uniqueViolation(name, key, rival.key)
}
