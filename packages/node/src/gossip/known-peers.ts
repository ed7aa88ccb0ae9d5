import { Contact, type Endpoint, type Infer, schema } from '@rangewave/protocol'
import { KEYS } from '../store/layout.js'
import type { Store } from '../store/store.js'

const { message, string, double } = schema

const Incarnation = message('Incarnation', { number: [1, double] })

/** Stored so that a restarted peer can find its cluster. */
const KnownPeers = message('KnownPeers', {
  seeds: [1, message('Seed', { address: [1, string], peer: [2, string, 'optional'] }), 'repeated'],
  contacts: [2, Contact, 'repeated'],
})
export type KnownPeers = Infer<typeof KnownPeers>

/** The time keeps it rising even for a folder that was restored from a copy. */
export function nextIncarnation(store: Store, nowMs: number): number {
  const number = Math.max((store.read(KEYS.incarnation, Incarnation)?.number ?? 0) + 1, Math.floor(nowMs))
  store.put(KEYS.incarnation, Incarnation.encode({ number }))
  return number
}

export function loadKnownPeers(store: Store): KnownPeers {
  return store.read(KEYS.knownPeers, KnownPeers) ?? { seeds: [], contacts: [] }
}

export function saveKnownPeers(store: Store, seeds: readonly Endpoint[], contacts: Contact[]): void {
  const encoded = KnownPeers.encode({ seeds: [...seeds], contacts })
  const stored = store.get(KEYS.knownPeers)
  if (!stored || Buffer.compare(stored, encoded) !== 0) store.put(KEYS.knownPeers, encoded)
}
