import { overlaps, type Span } from '../base/keys.js'
import { SpanMessage } from '../transaction/read-write-set.js'
import { bool, double, type Infer, message, string } from '../wire/schema.js'

/** The lasting record of one recovery. It fences the ranges that owned its spans, known or not. */
export const Recovery = message('Recovery', {
  /** The epoch of the ranges that take the spans over. It is far above every epoch before it, and names the record. */
  generation: [1, double],
  spans: [2, SpanMessage, 'repeated'],
  /** The ranges that were known to be lost. */
  lost: [4, string, 'repeated'],
  /** The ranges that had a primary. A lagging replica of one may overlap the span, and is not lost. */
  working: [5, string, 'repeated'],
  /** Every peer that answered has the record. Until then no range takes the span over, and the record may be dropped. */
  confirmed: [6, bool],
})
export type Recovery = Infer<typeof Recovery>

/** Zero for a cluster that was never recovered. */
export function generationOf(recoveries: readonly Recovery[]): number {
  return recoveries.at(-1)?.generation ?? 0
}

export function confirmedGenerationOf(recoveries: readonly Recovery[]): number {
  return generationOf(recoveries.filter(({ confirmed }) => confirmed))
}

/** Above zero if `a` replaces `b`. A recovery that was broken off never replaces one that may have taken effect. */
export function compareRecoveries(a: readonly Recovery[], b: readonly Recovery[]): number {
  return confirmedGenerationOf(a) - confirmedGenerationOf(b) || generationOf(a) - generationOf(b)
}

/** A replica, as a fence sees it. Its span includes its outbox. */
export interface FenceSubject extends Span {
  id: string
  epoch: number
  /** Its peer's confirmed generation when the replica was created. */
  generation: number
}

/**
 * Whether a recovery has given this replica's range up. A range that got keys of the span after the recovery
 * has at least its epoch, since epochs rise along each key's chain of owners.
 */
export function fences(recovery: Recovery, replica: FenceSubject): boolean {
  if (recovery.lost.includes(replica.id)) return true
  const older = replica.generation < recovery.generation && replica.epoch < recovery.generation
  return older && recovery.spans.some((span) => overlaps(span, replica)) && !recovery.working.includes(replica.id)
}
