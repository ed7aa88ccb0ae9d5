import { DONE, type Giving, keyHex, minKey, type Outbox, peersOf, type RecentMove } from '@rangewave/protocol'
import type { Copies } from '../copies/copies.js'
import type { Core } from '../core/core.js'

export const RECENT_MOVES_MAX = 16

/** The latest handoffs from this peer, for people to look at. It is kept in memory only. */
export class RecentMoves {
  /** Called for each piece that this peer releases as a primary. */
  onPiece: ((giving: Giving, piece: Outbox) => void) | undefined
  private readonly byId = new Map<string, { giving: Giving; moved: Outbox; atMs: number }>()

  constructor(
    private readonly core: Core,
    copies: Copies,
  ) {
    copies.on('command', ({ primary, state: { giving } }, { type }, result) => {
      if (type === 'release' && result === DONE && primary && giving?.outbox) this.record(giving, giving.outbox)
    })
  }

  all(): RecentMove[] {
    const { self, ports } = this.core
    return [...this.byId.values()].map(({ giving: { reason, target }, moved, atMs }) => ({
      reason,
      from: self.peer,
      to: peersOf(target)[0] ?? '',
      keys: moved.keys,
      bytes: moved.bytes,
      lo: keyHex(moved.lo),
      ageMs: Math.round(ports.clock.now() - atMs),
    }))
  }

  private record(giving: Giving, piece: Outbox): void {
    const { lo, keys, bytes } = this.byId.get(giving.id)?.moved ?? { ...piece, keys: 0, bytes: 0 }
    const moved = { ...piece, lo: minKey(lo, piece.lo), keys: keys + piece.keys, bytes: bytes + piece.bytes }
    this.byId.set(giving.id, { giving, moved, atMs: this.core.ports.clock.now() })
    for (const id of [...this.byId.keys()].slice(0, -RECENT_MOVES_MAX)) this.byId.delete(id)
    this.onPiece?.(giving, piece)
  }
}
