import { type Card, type Clock, type Random, shuffled, type Tunables } from '@rangewave/protocol'

const EXTREMES = ['load', 'keys', 'bytes', 'copies'] as const

/** The cards of other peers: all of them in a small cluster, and a recent sample in a large one. */
export class View {
  private readonly cards = new Map<string, { card: Card; writtenMs: number }>()

  constructor(
    private readonly clock: Clock,
    private readonly random: Random,
    private readonly tunables: Tunables,
  ) {}

  /** Returns whether the card shows a peer that is new, back, or now leaving. */
  take(card: Card): boolean {
    const known = this.cards.get(card.peer)?.card
    if (known && (card.incarnation - known.incarnation || card.serial - known.serial) <= 0) return false
    this.cards.set(card.peer, { card, writtenMs: this.clock.now() - card.ageMs })
    return known?.incarnation !== card.incarnation || known.leaving !== card.leaving
  }

  /** The peer's card with its present age, unless it is too old to show that the peer is up. */
  get(peer: string): Card | undefined {
    const known = this.cards.get(peer)
    if (!known) return undefined
    known.card.ageMs = this.clock.now() - known.writtenMs
    return known.card.ageMs < this.tunables.cardTtlMs ? known.card : undefined
  }

  fresh(): Card[] {
    const nowMs = this.clock.now()
    const fresh: Card[] = []
    for (const { card, writtenMs } of this.cards.values()) {
      card.ageMs = nowMs - writtenMs
      if (card.ageMs < this.tunables.cardTtlMs) fresh.push(card)
    }
    return fresh
  }

  /** Cards to pass on: the extremes, so that those reach everyone, and others at random. */
  selection(): Card[] {
    const fresh = this.fresh()
    if (fresh.length <= this.tunables.cardsSentMax) return fresh
    const extremes = EXTREMES.flatMap((field) => [
      fresh.reduce((least, card) => (card[field] < least[field] ? card : least)),
      fresh.reduce((most, card) => (card[field] > most[field] ? card : most)),
    ])
    return [...new Set([...extremes, ...shuffled(this.random, fresh)])].slice(0, this.tunables.cardsSentMax)
  }

  /** Forgets the oldest cards beyond the bound, but not those of `kept`. */
  trim(kept: ReadonlySet<string>): void {
    const surplus = this.cards.size - this.tunables.cardsKeptMax
    if (surplus <= 0) return
    const oldest = [...this.cards].filter(([peer]) => !kept.has(peer)).sort(([, a], [, b]) => a.writtenMs - b.writtenMs)
    for (const [peer] of oldest.slice(0, surplus)) this.cards.delete(peer)
  }
}
