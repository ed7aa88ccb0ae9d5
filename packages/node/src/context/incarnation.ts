import { type Infer, schema } from '@rangewave/protocol'
import { KEYS } from '../store/layout.js'
import type { Store } from '../store/store.js'

const { message, double, string, uint32 } = schema

/** What a data folder remembers of the last process that ran on it. */
export const Incarnation = message('Incarnation', {
  number: [1, double],
  address: [2, string, 'optional'],
  /** The crashes in a row that there have been, should that process crash too. */
  crashes: [3, uint32, 'optional'],
})
export type Incarnation = Infer<typeof Incarnation>

export function loadIncarnation(store: Store): Incarnation | undefined {
  return store.read(KEYS.incarnation, Incarnation)
}

export function saveIncarnation(store: Store, change: Partial<Incarnation>): void {
  store.put(KEYS.incarnation, Incarnation.encode({ number: 0, ...loadIncarnation(store), ...change }))
}
