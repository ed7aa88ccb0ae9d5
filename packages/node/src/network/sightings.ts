import type { Session } from '@rangewave/client'
import {
  type Discovery,
  type Endpoint,
  hasCode,
  ignoreExpected,
  SUMMARY,
  type ClusterSummary,
} from '@rangewave/protocol'

/** A peer with another secret is asked again after this long, since either end's secret may have been changed. */
const STRANGER_PAUSE_MS = 30_000

export interface Sighting {
  endpoint: Endpoint
  /** `silent` is also a peer that has yet to choose its cluster. A `stranger` has another secret. */
  answer: ClusterSummary | 'unasked' | 'silent' | 'stranger'
}

interface Entry extends Sighting {
  /** When it may be asked again. */
  dueMs: number
}

/** What the discovered peers have said of their clusters. */
export class Sightings {
  private entries = new Map<string | undefined, Entry>()

  constructor(
    private readonly session: Session,
    private readonly discovery: Discovery,
  ) {}

  /** Gives what is known now, and asks again those that `isWanted` picks. */
  poll(isWanted: (sighting: Sighting) => boolean = () => true): Sighting[] {
    const entries = this.discovery.found().map((endpoint) => {
      const known = this.entries.get(endpoint.peer)
      return known?.endpoint.address === endpoint.address ? known : { endpoint, answer: 'unasked' as const, dueMs: 0 }
    })
    this.entries = new Map(entries.map((entry) => [entry.endpoint.peer, entry]))
    for (const entry of entries) {
      if (entry.dueMs <= this.session.ports.clock.now() && isWanted(entry)) void this.ask(entry)
    }
    return entries
  }

  private async ask(entry: Entry): Promise<void> {
    const { rpc, ports, tunables } = this.session
    entry.dueMs = Infinity
    entry.answer = await rpc.call(entry.endpoint, SUMMARY, {}, 4 * tunables.callTimeoutMs).catch((error: unknown) => {
      ignoreExpected(error)
      return hasCode(error, 'UNAUTHORIZED') ? 'stranger' : 'silent'
    })
    entry.dueMs = ports.clock.now() + (entry.answer === 'stranger' ? STRANGER_PAUSE_MS : 0)
  }
}

/** Below zero if cluster `a` is the one to be in: one with data, or else the one with the lower id. */
export function compareClusters(a: ClusterSummary, b: ClusterSummary): number {
  return (
    Number(b.holds === 'data') - Number(a.holds === 'data') ||
    Number(a.cluster > b.cluster) - Number(a.cluster < b.cluster)
  )
}

export function answered(sightings: readonly Sighting[]): { endpoint: Endpoint; summary: ClusterSummary }[] {
  return sightings.flatMap(({ endpoint, answer }) =>
    typeof answer === 'string' ? [] : [{ endpoint, summary: answer }],
  )
}
