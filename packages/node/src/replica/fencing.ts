import { type AdminState, confirmedGenerationOf, fences, withOutbox } from '@rangewave/protocol'
import type { Replica } from './replica.js'

/** Stands in `fencedBy` for a replica that is stopped on this peer alone, while its range may live on. */
export const FENCED_HERE = 0

/** The warning of a peer that finds it has lost part of its log. The simulation watches for it. */
export const LOST_ENTRIES =
  'stopped a replica that lacks entries which this peer acknowledged; was its data folder copied?'

/** What to put in the replica's `fencedBy`, if it must stop. */
export function fenceOf({ id, state, storage }: Replica, admin: AdminState): number | undefined {
  const { generation = 0 } = storage.record
  const subject = { id, epoch: state.epoch, generation, ...withOutbox(state, state.outgoing) }
  const first = admin.recoveries.find((recovery) => fences(recovery, subject))
  return first?.generation ?? (admin.retired.includes(id) ? FENCED_HERE : undefined)
}

export function isKnown(generation: number | undefined, { recoveries }: AdminState): boolean {
  return recoveries.some((recovery) => recovery.generation === generation)
}

/**
 * Whether `recover` was run on both sides of a split, and this peer's side has lost. Nothing that it holds can be
 * trusted then, since ranges on its side may have taken any keys.
 */
export function hasLostSplit(before: AdminState, after: AdminState): boolean {
  const generation = confirmedGenerationOf(before.recoveries)
  return generation > 0 && !isKnown(generation, after)
}
