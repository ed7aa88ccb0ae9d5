import { type Infer, type Member, schema } from '@rangewave/protocol'
import { KEYS } from '../store/layout.js'
import type { Store } from '../store/store.js'

const { message, double, string, bool } = schema

/** The last time that this peer found damage, and started again with an empty store. */
export const StoreLoss = message('StoreLoss', {
  /** The last incarnation that ran on the damaged store. */
  incarnation: [1, double],
  finding: [2, string],
  /** Where the damaged files are kept. */
  folder: [3, string],
  generation: [4, double],
  /** Set once every range has replaced the replica that it had here. */
  isRepaired: [5, bool],
})
export type StoreLoss = Infer<typeof StoreLoss>

export function loadStoreLoss(store: Store): StoreLoss | undefined {
  return store.read(KEYS.storeLoss, StoreLoss)
}

/**
 * Whether one of this peer's members was added before the loss. It may have voted and acknowledged entries that the
 * peer no longer remembers, so it must never run again.
 */
export function predatesLoss({ incarnation }: Pick<Member, 'incarnation'>, loss: StoreLoss | undefined): boolean {
  return loss !== undefined && incarnation <= loss.incarnation
}
