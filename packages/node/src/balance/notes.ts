import { type Key, keyText, liesAmongEntries, type Means } from '@rangewave/protocol'
import type { Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'
import type { Server } from '../rpc/server.js'
import { hottestOf } from './hot-keys.js'

export interface Standing {
  means: Means
  /** All the requests that this peer should take. */
  share: number
  isFair: boolean
}

type Kind = 'a hot key' | 'a rising tail' | 'too few peers'

const KEY_CHARS_MAX = 80
/** A finding must last this many times `balancePatienceMs`. */
const LASTING = 3

/** Reports the overloads that no move can fix, in `status` and once in the log. */
export class BalanceNotes {
  private entries = new Map<Kind, { text: string; sinceMs: number; seenMs: number; told: boolean }>()

  constructor(
    private readonly context: PeerContext,

    private readonly server: Server,
  ) {}

  current(): string[] {
    return [...this.entries.values()].filter(({ told }) => told).map(({ text }) => text)
  }

  clear(): void {
    this.entries.clear()
  }

  review(primaries: readonly Primary[], standing: Standing): void {
    const { ports, tunables } = this.context
    const nowMs = ports.clock.now()
    const note = (kind: Kind, text: string | undefined): void => {
      const { sinceMs = nowMs, seenMs = -Infinity, told = false } = this.entries.get(kind) ?? {}
      // A split hides a finding until the new range has measured its load.
      if (text === undefined) return void (nowMs - seenMs >= tunables.balancePatienceMs && this.entries.delete(kind))
      const lasting = nowMs - sinceMs >= LASTING * tunables.balancePatienceMs
      if (lasting && !told) ports.log.warn({ note: text }, `balancing cannot cure ${kind}`)
      this.entries.set(kind, { text, sinceMs, seenMs: nowMs, told: lasting })
    }
    const busy = primaries.filter(({ replica }) => replica.load.rate >= tunables.loadFloor)
    note('a hot key', busy.map((primary) => this.hotKey(primary, standing)).find(Boolean))
    note('a rising tail', busy.map((primary) => this.risingTail(primary)).find(Boolean))
    note('too few peers', this.tooFewPeers(standing))
  }

  private hotKey(home: Primary, { share }: Standing): string | undefined {
    const { loadFloor, loadPointsMax } = this.context.tunables
    // A smaller point of the summary may stand for many keys.
    const single = (4 * home.replica.load.rate) / loadPointsMax
    const loadMin = Math.max(share, loadFloor, single)
    if (home.replica.load.rate < loadMin) return undefined
    const hottest = hottestOf(home)
    if (!hottest || hottest.load < loadMin) return undefined
    const cause = `hot key ${quoted(hottest.key)} takes ${Math.round(hottest.load)} requests a second`
    return `${cause}, and no boundary can split it; read it with consistency 'stale', or spread it over several keys`
  }

  private risingTail({ replica }: Primary): string | undefined {
    const { tail } = replica.load
    if (!tail || liesAmongEntries(tail.key) || tail.load < this.context.tunables.loadFloor) return undefined
    const cause = `rising tail near ${quoted(tail.key)}: ${Math.round(tail.load)} keys a second come in ascending order`
    return `${cause}, so one peer gets them all; begin keys with something that varies, such as a hash`
  }

  private tooFewPeers({ means, isFair }: Standing): string | undefined {
    const { self, ports, tunables } = this.context
    const needs = 'the cluster needs more peers'
    if (self.threshold !== undefined && means.load / means.capacity > self.threshold / self.capacity) {
      return `${needs}: even if evenly spread, its load is over the threshold of ${self.threshold} keys a second`
    }
    const refusing = ports.clock.now() - this.server.overloadedMs < tunables.balancePatienceMs
    const explained = this.entries.has('a hot key') || this.entries.has('a rising tail')
    return refusing && isFair && !explained
      ? `${needs}: a peer with no more than its share keeps turning requests away`
      : undefined
  }
}

function quoted(key: Key): string {
  return JSON.stringify(keyText(key).slice(0, KEY_CHARS_MAX))
}
