import {
  ENLIST,
  OFFER_REPLICA,
  RANGE_ENDED,
  SAMPLE_PEER,
  GET,
  LOCATE,
  LOCK,
  WALK_LINKS,
  PROBE,
  type Protocol,
  RESERVE,
} from '@rangewave/protocol'
import type { World } from '../world/world.js'

export interface MessageCounts {
  /** The four kinds that the paper counts. Each is a request or one hop of it, without its reply. */
  locks: number
  probes: number
  links: number
  transfers: number
  /** Every frame between two peers, replies too, but for the workload's own requests and their replies. */
  all: number
}

const KINDS = new Map<string, keyof MessageCounts>([
  [LOCK.name, 'locks'],
  [PROBE.name, 'probes'],
  [ENLIST.name, 'probes'],
  [SAMPLE_PEER.name, 'probes'],
  [WALK_LINKS.name, 'links'],
  [RANGE_ENDED.name, 'links'],
  [LOCATE.name, 'links'],
  [RESERVE.name, 'transfers'],
  [OFFER_REPLICA.name, 'transfers'],
])

export function paperCount({ locks, probes, links, transfers }: MessageCounts): number {
  return locks + probes + links + transfers
}

/** Counts messages from now on. Each that the paper counts, and each hop of a query, takes `hopMs`. */
export function countMessages(world: World, hopMs: number): MessageCounts {
  const counts: MessageCounts = { locks: 0, probes: 0, links: 0, transfers: 0, all: 0 }
  world.network.settings.onFrame = (_from, _to, protocol: Protocol, frame) => {
    const method = methodOf(frame)
    const kind = KINDS.get(method)
    if (kind) counts[kind]++
    // Of the data protocol only lookups are the cluster's own. Each is counted with the reply that it will get.
    counts.all += protocol !== 'data' ? 1 : kind ? 2 : 0
    return kind || method === GET.name ? hopMs : 0
  }
  return counts
}

/** A request's second field is its method. A reply's is its body, which never spells one. */
function methodOf(frame: Uint8Array): string {
  let at = 1
  while ((frame[at] ?? 0) >= 0x80) at++
  const length = frame[at + 2] ?? 0
  return length < 16 ? String.fromCharCode(...frame.subarray(at + 3, at + 3 + length)) : ''
}
