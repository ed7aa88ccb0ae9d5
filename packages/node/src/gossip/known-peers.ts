import { Contact, type Endpoint, type Infer, schema } from '@rangewave/protocol'
import { KEYS } from '../store/layout.js'
import type { Store } from '../store/store.js'

const { message, string } = schema

/** Stored so that a restarted peer can find its cluster. */
const KnownPeers = message('KnownPeers', {
  seeds: [1, message('Seed', { address: [1, string], peer: [2, string, 'optional'] }), 'repeated'],
  contacts: [2, Contact, 'repeated'],
})
export type KnownPeers = Infer<typeof KnownPeers>

export function loadKnownPeers(store: Store): KnownPeers {
  return store.read(KEYS.knownPeers, KnownPeers) ?? { seeds: [], contacts: [] }
}

export function saveKnownPeers(store: Store, seeds: readonly Endpoint[], contacts: Contact[]): void {
  const encoded = KnownPeers.encode({ seeds: [...seeds], contacts })
  const stored = store.get(KEYS.knownPeers)
  if (!stored || Buffer.compare(stored, encoded) !== 0) store.put(KEYS.knownPeers, encoded)
}
