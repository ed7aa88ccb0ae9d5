/**
 * What a peer does about damage. LevelDB cannot be trusted in part, since a compaction mixes any bad block with others.
 *
 * 1. A running peer that finds damage notes it in its identity file, and ends.
 * 2. A start that finds damage, or that note, moves the store into quarantine, and begins an empty one as the same peer.
 * 3. Each range finds its replica here missing, removes that member, and adds the peer again under a new replica id.
 *
 * Invariant: a member that was added before the loss never runs again (`predatesLoss`), so no vote or acknowledgement is
 * forgotten. A peer whose rows have no other replica changes nothing, and refuses to start.
 */
import {
  AdminState,
  DamageError,
  type Disk,
  generationOf,
  invalid,
  type Pair,
  type Ports,
  type RangewaveError,
  Settings,
} from '@rangewave/protocol'
import { Incarnation } from '../context/incarnation.js'
import { StoreLoss } from '../context/store-loss.js'
import { KnownPeers } from '../gossip/known-peers.js'
import {
  decodeIdentity,
  encodeIdentity,
  FOUND_DAMAGE,
  type Identity,
  IDENTITY_FILE,
  IDENTITY_KEYS,
  QUARANTINED_IN,
  readIdentity,
} from '../store/identity-file.js'
import { KEYS } from '../store/layout.js'
import { createStore, openStore, type StorePorts } from '../store/open-store.js'
import type { Store, StoreTunables } from '../store/store.js'

export const STORE_RESET = 'found damage on its disk, and starts with an empty store, which other peers will fill'

export async function openOrResetStore(
  ports: StorePorts & Pick<Ports, 'log'>,
  tunables: StoreTunables,
  onFailure: (error: Error) => void,
): Promise<Store> {
  const { disk, log } = ports
  try {
    return await openStore(ports, tunables, onFailure)
  } catch (error) {
    if (!(error instanceof DamageError)) throw error
    const { finding } = error
    const identity = await readIdentity(disk.files)
    if (!identity || !hasOtherReplicas(identity)) throw refusal(error)
    const folder = await quarantine(disk, identity, finding)
    log.warn({ cause: finding, folder }, STORE_RESET)
    const [incarnation, admin] = [identity.get(KEYS.incarnation), identity.get(KEYS.adminState)]
    const loss: StoreLoss = {
      incarnation: incarnation ? Incarnation.decode(incarnation).number : 0,
      generation: generationOf(admin ? AdminState.decode(admin).recoveries : []),
      finding,
      folder,
      isRepaired: false,
    }
    return createStore(ports, tunables, onFailure, (store) => {
      for (const [key, value] of identity) if (IDENTITY_KEYS.includes(key)) store.put(key, value)
      store.put(KEYS.storeLoss, StoreLoss.encode(loss))
    })
  }
}

/** Called once the store has stopped. Gives `damage` if the next start will mend it, and otherwise why it cannot. */
export async function noteDamage(disk: Disk, damage: DamageError): Promise<RangewaveError> {
  const identity = await readIdentity(disk.files)
  if (!identity || !hasOtherReplicas(identity)) return refusal(damage)
  await disk.files.replace(IDENTITY_FILE, encodeIdentity([...identity, [FOUND_DAMAGE, Buffer.from(damage.finding)]]))
  return damage
}

/** Gives the folder that holds the damaged store. After a crash in mid-reset, that is there already. */
async function quarantine(disk: Disk, identity: Identity, finding: string): Promise<string> {
  const earlier = identity.get(QUARANTINED_IN)
  const folder = await disk.quarantine()
  if (earlier) {
    await disk.removeQuarantine(folder)
    return Buffer.from(earlier).toString()
  }
  const notes: Pair[] = [
    [FOUND_DAMAGE, Buffer.from(finding)],
    [QUARANTINED_IN, Buffer.from(folder)],
  ]
  await disk.files.replace(IDENTITY_FILE, encodeIdentity([...identity, ...notes]))
  return folder
}

/** Whether a peer with this identity file would reset a damaged store. */
export function isMendable(identityFile: Uint8Array | undefined): boolean {
  const identity = decodeIdentity(identityFile)
  return identity !== undefined && hasOtherReplicas(identity)
}

function hasOtherReplicas(identity: Identity): boolean {
  const [settings, known] = [identity.get(KEYS.settings), identity.get(KEYS.knownPeers)]
  return (
    !!settings && !!known && Settings.decode(settings).replicas > 1 && KnownPeers.decode(known).sharesRanges === true
  )
}

function refusal({ finding }: DamageError): RangewaveError {
  return invalid(
    `the data folder is damaged (${finding}), and no other peer is known to hold its rows: set it aside and start with ` +
      'an empty one, with --join if there are other peers; then run `rangewave recover` or restore a backup if rows are missing',
  )
}
