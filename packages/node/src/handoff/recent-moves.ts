import { DONE, type OutgoingHandoff, keyHex, minKey, type Outbox, peersOf, type RecentMove } from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { PeerContext } from '../context/context.js'

export const RECENT_MOVES_MAX = 16

/** The latest handoffs from this peer, for people to look at. It is kept in memory only. */
export class RecentMoves {
  /** Called for each piece that this peer releases as a primary. */
  onPiece: ((outgoing: OutgoingHandoff, piece: Outbox) => void) | undefined
  private readonly byId = new Map<string, { outgoing: OutgoingHandoff; moved: Outbox; atMs: number }>()

  constructor(
    private readonly context: PeerContext,
    replicas: LocalReplicas,
  ) {
    replicas.on('command', ({ primary, state: { outgoing } }, { type }, result) => {
      if (type === 'release' && result === DONE && primary && outgoing?.outbox) this.record(outgoing, outgoing.outbox)
    })
  }

  all(): RecentMove[] {
    const { self, ports } = this.context
    return [...this.byId.values()].map(({ outgoing: { reason, target }, moved, atMs }) => ({
      reason,
      from: self.peer,
      to: peersOf(target)[0] ?? '',
      keys: moved.keys,
      bytes: moved.bytes,
      lo: keyHex(moved.lo),
      ageMs: Math.round(ports.clock.now() - atMs),
    }))
  }

  private record(outgoing: OutgoingHandoff, piece: Outbox): void {
    const { lo, keys, bytes } = this.byId.get(outgoing.id)?.moved ?? { ...piece, keys: 0, bytes: 0 }
    const moved = { ...piece, lo: minKey(lo, piece.lo), keys: keys + piece.keys, bytes: bytes + piece.bytes }
    this.byId.set(outgoing.id, { outgoing, moved, atMs: this.context.ports.clock.now() })
    for (const id of [...this.byId.keys()].slice(0, -RECENT_MOVES_MAX)) this.byId.delete(id)
    this.onPiece?.(outgoing, piece)
  }
}
