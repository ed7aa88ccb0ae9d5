/**
 * The round trip to each peer that is in use, measured with pings.
 *
 * A busy process or a full queue only ever makes a ping slower, so the distance is the least of the recent measurements.
 * It falls at once, and rises only when the link has been slower for a while.
 */
import type { Clock, Distances, Tunables } from '@rangewave/protocol'

/** Gives the time that one ping took, or undefined if its channel closed first. */
export type Ping = () => Promise<number | undefined>

interface Link {
  /** The last few measurements, oldest first. */
  samplesMs: number[]
  /** Their least, but steadier. Undefined until there is one. */
  roundTripMs: number | undefined
  measuredAtMs: number
  isMeasuring: boolean
}

/** In `pingMs`: the pause between measurements of one peer, and how long the last one counts. */
const MEASURE_EVERY_PINGS = 2
const FORGET_AFTER_PINGS = 20
const SAMPLES_KEPT = 4
/** A measurement that would show a longer link is tried this many times. */
const PINGS_PER_SAMPLE_MAX = 3
/** Differences up to this time plus this share are noise. */
const NOISE = { ms: 4, share: 1 / 8 }

export function isAboutEqual(aMs: number, bMs: number): boolean {
  return Math.abs(aMs - bMs) <= NOISE.ms + NOISE.share * Math.min(aMs, bMs)
}

export class RoundTrips implements Distances {
  version = 0
  private readonly links = new Map<string, Link>()
  private sweptAtMs = -Infinity

  constructor(
    private readonly clock: Clock,
    private readonly tunables: Pick<Tunables, 'pingMs'>,
    private readonly onChange: (farthestMs: number) => void,
  ) {}

  msTo(peer: string): number | undefined {
    return this.links.get(peer)?.roundTripMs
  }

  isDue(peer: string): boolean {
    const link = this.links.get(peer)
    return !link || (!link.isMeasuring && this.ageInPings(link.measuredAtMs) >= MEASURE_EVERY_PINGS)
  }

  async measure(peer: string, ping: Ping): Promise<void> {
    const link = this.links.get(peer) ?? { samplesMs: [], roundTripMs: undefined, measuredAtMs: 0, isMeasuring: true }
    this.links.set(peer, link)
    link.isMeasuring = true
    const sampleMs = await leastOf(ping, link.roundTripMs ?? 0)
    link.isMeasuring = false
    if (sampleMs !== undefined) this.record(link, sampleMs)
    this.forgetUnused()
  }

  private record(link: Link, sampleMs: number): void {
    link.measuredAtMs = this.clock.now()
    link.samplesMs = [...link.samplesMs, sampleMs].slice(-SAMPLES_KEPT)
    const leastMs = Math.min(...link.samplesMs)
    const roundTripMs = isAboutEqual(leastMs, 0) ? 0 : leastMs
    const before = link.roundTripMs
    if (before !== undefined && isAboutEqual(before, roundTripMs)) return
    link.roundTripMs = roundTripMs
    if (roundTripMs !== (before ?? 0)) this.changed()
  }

  private forgetUnused(): void {
    if (this.ageInPings(this.sweptAtMs) < MEASURE_EVERY_PINGS) return
    this.sweptAtMs = this.clock.now()
    for (const [peer, { isMeasuring, measuredAtMs, roundTripMs }] of this.links) {
      if (isMeasuring || this.ageInPings(measuredAtMs) < FORGET_AFTER_PINGS) continue
      this.links.delete(peer)
      if (roundTripMs) this.changed()
    }
  }

  private changed(): void {
    this.version++
    let farthestMs = 0
    for (const { roundTripMs = 0 } of this.links.values()) farthestMs = Math.max(farthestMs, roundTripMs)
    this.onChange(farthestMs)
  }

  private ageInPings(atMs: number): number {
    return (this.clock.now() - atMs) / this.tunables.pingMs
  }
}

async function leastOf(ping: Ping, expectedMs: number): Promise<number | undefined> {
  let leastMs = Infinity
  for (let pings = 0; pings < PINGS_PER_SAMPLE_MAX; pings++) {
    const tookMs = await ping()
    if (tookMs === undefined) return undefined
    leastMs = Math.min(leastMs, tookMs)
    if (leastMs < expectedMs || isAboutEqual(leastMs, expectedMs)) break
  }
  return leastMs
}
