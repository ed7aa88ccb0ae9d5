import { DONE, type Key, keyHex, minKey, type Outbox, peersOf, type RecentMove } from '@rangewave/protocol'
import type { LocalReplicas } from './local-replicas.js'
import type { PeerContext } from '../context/context.js'

export const RECENT_MOVES_MAX = 16

type Move = Omit<RecentMove, 'ageMs' | 'lo'> & { lo: Key; atMs: number }

/** The latest moves that this peer has made, for people to look at. It is kept in memory only. */
export class RecentMoves {
  /** Called for each piece that this peer releases as a primary, each lead that it passes and each copy that it sends. */
  onMove: ((reason: RecentMove['reason'], moved: Pick<Outbox, 'keys' | 'bytes'>, isFirst: boolean) => void) | undefined
  private readonly byId = new Map<string | symbol, Move>()

  constructor(
    private readonly context: PeerContext,
    replicas: LocalReplicas,
  ) {
    replicas.on('command', ({ primary, state: { outgoing } }, { type }, result) => {
      if (type !== 'release' || result !== DONE || !primary || !outgoing?.outbox) return
      this.note(outgoing.reason, outgoing.outbox, context.self.peer, peersOf(outgoing.target)[0] ?? '', outgoing.id)
    })
  }

  all(): RecentMove[] {
    const nowMs = this.context.ports.clock.now()
    return [...this.byId.values()].map(({ lo, atMs, ...move }) => ({
      ...move,
      lo: keyHex(lo),
      ageMs: Math.round(nowMs - atMs),
    }))
  }

  /** The pieces of a handoff share an id, and add up. */
  note(
    reason: Move['reason'],
    moved: Omit<Outbox, 'hi'>,
    from: string,
    to: string,
    id: string | symbol = Symbol(),
  ): void {
    const earlier = this.byId.get(id)
    const { lo, keys, bytes } = earlier ?? { lo: moved.lo, keys: 0, bytes: 0 }
    const total = { lo: minKey(lo, moved.lo), keys: keys + moved.keys, bytes: bytes + moved.bytes }
    this.byId.set(id, { reason, from, to, ...total, atMs: this.context.ports.clock.now() })
    for (const old of [...this.byId.keys()].slice(0, -RECENT_MOVES_MAX)) this.byId.delete(old)
    this.onMove?.(reason, moved, !earlier)
  }
}
