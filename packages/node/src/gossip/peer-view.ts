import { type PeerInfo, type Clock, type Random, shuffled, type Tunables } from '@rangewave/protocol'

const EXTREMES = ['load', 'keys', 'bytes', 'replicaCount'] as const

/** The infos of other peers: all of them in a small cluster, and a recent sample in a large one. */
export class PeerView {
  private readonly infos = new Map<string, { info: PeerInfo; writtenMs: number }>()

  constructor(
    private readonly clock: Clock,
    private readonly random: Random,
    private readonly tunables: Tunables,
  ) {}

  /** Returns whether the peer info shows a peer that is new, back, or now leaving. */
  take(info: PeerInfo): boolean {
    const known = this.infos.get(info.peer)?.info
    if (known && (info.incarnation - known.incarnation || info.serial - known.serial) <= 0) return false
    this.infos.set(info.peer, { info, writtenMs: this.clock.now() - info.ageMs })
    return known?.incarnation !== info.incarnation || known.leaving !== info.leaving
  }

  /** The peer's peer info with its present age, unless it is too old to show that the peer is up. */
  get(peer: string): PeerInfo | undefined {
    const known = this.infos.get(peer)
    if (!known) return undefined
    known.info.ageMs = this.clock.now() - known.writtenMs
    return known.info.ageMs < this.tunables.peerInfoTtlMs ? known.info : undefined
  }

  fresh(): PeerInfo[] {
    const nowMs = this.clock.now()
    const fresh: PeerInfo[] = []
    for (const { info, writtenMs } of this.infos.values()) {
      info.ageMs = nowMs - writtenMs
      if (info.ageMs < this.tunables.peerInfoTtlMs) fresh.push(info)
    }
    return fresh
  }

  /** Peer infos to pass on: the extremes, so that those reach everyone, and others at random. */
  selection(): PeerInfo[] {
    const fresh = this.fresh()
    if (fresh.length <= this.tunables.peerInfosSentMax) return fresh
    const extremes = EXTREMES.flatMap((field) => [
      fresh.reduce((least, info) => (info[field] < least[field] ? info : least)),
      fresh.reduce((most, info) => (info[field] > most[field] ? info : most)),
    ])
    return [...new Set([...extremes, ...shuffled(this.random, fresh)])].slice(0, this.tunables.peerInfosSentMax)
  }

  /** Forgets the oldest peer infos beyond the bound, but not those of `kept`. */
  trim(kept: ReadonlySet<string>): void {
    const surplus = this.infos.size - this.tunables.peerInfosKeptMax
    if (surplus <= 0) return
    const oldest = [...this.infos].filter(([peer]) => !kept.has(peer)).sort(([, a], [, b]) => a.writtenMs - b.writtenMs)
    for (const [peer] of oldest.slice(0, surplus)) this.infos.delete(peer)
  }
}
