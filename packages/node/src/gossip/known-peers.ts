import { Contact, type Endpoint, type Infer, schema } from '@rangewave/protocol'
import { KEYS } from '../store/layout.js'
import type { Store } from '../store/store.js'

const { bool, message, string } = schema

/** Stored so that a restarted peer can find its cluster. */
export const KnownPeers = message('KnownPeers', {
  seeds: [1, message('Seed', { address: [1, string], peer: [2, string, 'optional'] }), 'repeated'],
  contacts: [2, Contact, 'repeated'],
  /** Whether other peers could fill this one again, should its store be damaged. */
  sharesRanges: [3, bool, 'optional'],
})
export type KnownPeers = Infer<typeof KnownPeers>

export function loadKnownPeers(store: Store): KnownPeers {
  return store.read(KEYS.knownPeers, KnownPeers) ?? { seeds: [], contacts: [] }
}

export function saveKnownPeers(
  store: Store,
  seeds: readonly Endpoint[],
  contacts: Contact[],
  sharesRanges: boolean,
): void {
  const encoded = KnownPeers.encode({ seeds: [...seeds], contacts, sharesRanges })
  const stored = store.get(KEYS.knownPeers)
  if (stored && Buffer.compare(stored, encoded) === 0) return

  store.put(KEYS.knownPeers, encoded)
  store.hurry()
}
