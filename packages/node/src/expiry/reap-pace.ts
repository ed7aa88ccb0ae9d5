import { Rate, REAP_KEYS_MAX, sleep } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

/** After a full reap, the peer rests this many times as long as it took. A busy machine thus reaps more slowly. */
const REST_FACTOR = 3
const REST_MS_MAX = 500
/** Reaping may always go this many times as fast as rows get deadlines, or it could fall behind for good. */
const KEEP_UP_FACTOR = 2

/** Paces the reaps of all of a peer's ranges, so that clients come first. */
export class ReapPace {
  /** The deadlines that rows are given. */
  readonly inflow: Rate
  private freeMs = -Infinity

  constructor(private readonly context: PeerContext) {
    this.inflow = new Rate(context.ports.clock, context.tunables.loadWindowMs)
  }

  async run(rows: number, signal: AbortSignal, reap: () => Promise<unknown>): Promise<void> {
    const { ports, tunables } = this.context
    const { clock } = ports
    const keepUpMs = (1000 * rows) / (KEEP_UP_FACTOR * this.inflow.perSecond)
    const waitMs = this.freeMs - clock.now()
    this.freeMs = Math.max(this.freeMs, clock.now()) + Math.min((1000 * rows) / tunables.reapRowsPerSecond, keepUpMs)
    if (waitMs > 0) await sleep(clock, waitMs, signal)
    const startMs = clock.now()
    await reap()
    const tookMs = clock.now() - startMs
    const restMs = Math.min((REST_FACTOR * tookMs * rows) / REAP_KEYS_MAX, REST_MS_MAX, keepUpMs - tookMs)
    this.freeMs = Math.max(this.freeMs, clock.now() + restMs)
  }
}
