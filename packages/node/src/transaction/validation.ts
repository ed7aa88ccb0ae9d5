import {
  ABSENT,
  checkClaim,
  clip,
  conditionsHold,
  contains,
  footprintOf,
  hasPhantom,
  hullOf,
  intersect,
  merged,
  spanOfKey,
  unpackClaim,
  VALIDATE,
} from '@rangewave/protocol'
import type { Core } from '../core/core.js'
import { Gate } from '../core/gate.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { malformed } from '../serving/requests.js'
import { inTurn } from '../serving/turns.js'
import { checkAddress } from './commits.js'

const CURSORS_OPEN_MAX = 2000

/** Checks what a read-only transaction has read. Nothing is logged or locked, so a read-only token may ask. */
export function serveValidation(core: Core, dispatcher: Dispatcher): void {
  const cursors = new Gate(CURSORS_OPEN_MAX, 'scans')

  dispatcher.onChange(VALIDATE, async (primary, { claim: packed, since }, to) => {
    const { id, raft, range } = primary.copy
    const whole = unpackClaim(packed)
    checkClaim(whole)
    const hull = hullOf(whole)
    if (!hull || whole.writes.length > 0) throw malformed('what is validated has reads and no writes')
    checkAddress(to, hull.lo)
    await primary.barrier()

    // With a write still prepared among its keys, the rows might show a later commit and not that earlier one.
    return inTurn(core, primary, { footprint: footprintOf(whole) }, to, async () => {
      if (primary.signal.aborted || !contains(range.state, to.key)) return undefined
      const span = intersect(range.state, hull)
      const claim = clip(whole, span)
      const mark = { range: id, term: raft.term, deletions: range.deletions.count }
      const gaps = merged([...claim.spans, ...claim.reads.filter((read) => read.ifVersion === ABSENT).map(spanOfKey)])
      const steady =
        !since ||
        gaps.length === 0 ||
        (since.range === mark.range && since.term === mark.term && range.deletions.spared(gaps, since.deletions))
      if (!steady || !conditionsHold(range.rows, claim.reads)) return { valid: false, reached: span.hi, mark }
      const phantom = await cursors.pass(() => hasPhantom(range.rows, claim), claim.spans.length)
      return { valid: !phantom, reached: span.hi, mark }
    })
  })
}
