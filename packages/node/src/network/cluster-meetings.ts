/**
 * What a peer with `--discover` does when it finds another cluster with its secret.
 *
 * 1. An empty cluster yields to one with data. Of two empty ones, that with the higher id yields.
 * 2. The peer that sees this tells the others of its cluster. Each drops its store, and starts again as a new peer.
 * 3. Two clusters with data stay apart, and warn.
 *
 * Invariant: a peer drops its store only if, in that very tick, it holds no row and its logs hold no write. A majority's
 * logs hold every acknowledged write, so none is dropped, however stale the news that the cluster was empty.
 */
import {
  Command,
  type Discovery,
  type Endpoint,
  ignoreExpected,
  isClientWrite,
  isFresh,
  SUMMARY,
  type ClusterSummary,
  YIELD,
} from '@rangewave/protocol'
import { gapsAndOverlaps, survey } from '../cluster/survey.js'
import type { PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Replica } from '../replica/replica.js'
import type { Server } from '../rpc/server.js'
import { answered, compareClusters, type Sighting, Sightings } from './sightings.js'

export class ClusterMeetings {
  private readonly discovered: Sightings
  /** The warning about each cluster that this one stays apart from. */
  private apart = new Map<string, string>()

  constructor(
    private readonly context: PeerContext,
    private readonly parts: { replicas: LocalReplicas; gossip: Gossip; server: Server },
    discovery: Discovery,
    /** Ends the peer at once, and drops its store. */
    private readonly onYield: () => void,
  ) {
    this.discovered = new Sightings(context, discovery)
    parts.server.handle(SUMMARY, () => this.summary())
    parts.server.handle(YIELD, ({ cluster, to }) => {
      // The reply goes out first.
      const { ports, tasks, tunables, settings } = context
      if (cluster === settings.cluster) ports.clock.after(tunables.tickMs, () => tasks.guard(() => this.yieldTo(to)))
      return {}
    })
  }

  start(): void {
    const { tasks, tunables } = this.context
    tasks.repeat(tunables.gossipMs, tasks.signal, () => this.round())
  }

  warnings(): string[] {
    return [...this.apart.values()]
  }

  private async round(): Promise<void> {
    const { settings, tasks, ports } = this.context
    const { gossip } = this.parts
    const isOwn = ({ answer }: Sighting): boolean => typeof answer !== 'string' && answer.cluster === settings.cluster
    // A peer's id never passes to another cluster, so one that is known to be in this one is not asked.
    const sightings = this.discovered.poll((each) => !isOwn(each) && !gossip.view.get(each.endpoint.peer ?? ''))
    // After every address has changed, this is how the members find each other again.
    const unheard = sightings.filter((each) => isOwn(each) && !gossip.view.get(each.endpoint.peer ?? ''))
    tasks.spawn(() => gossip.exchangeWith(unheard.map(({ endpoint }) => endpoint)))

    const others = answered(sightings.filter((each) => !isOwn(each))).filter(
      ({ summary }) => summary.holds !== 'unknown',
    )
    // A joiner whose cluster yielded before it had got a range was not told.
    const isStranded =
      gossip.live().length === 0 && [...this.parts.replicas.held()].every(({ state }) => isFresh(state))
    if (isStranded && others[0]) return this.yieldTo(others[0].summary.cluster)
    const own = others.length > 0 ? await this.summary() : undefined
    const better = own?.holds === 'nothing' && others.find(({ summary }) => compareClusters(summary, own) < 0)
    if (better) return this.yieldAll(better.summary.cluster)

    const before = this.apart
    this.apart = new Map()
    for (const { endpoint, summary } of own?.holds === 'data' ? others : []) {
      if (summary.holds !== 'data' || this.apart.has(summary.cluster)) continue
      this.apart.set(summary.cluster, before.get(summary.cluster) ?? apartText(summary, endpoint))
      if (before.has(summary.cluster)) continue
      const fields = { cluster: summary.cluster, address: endpoint.address }
      ports.log.warn(fields, 'another cluster has the same secret; both hold data, so they stay apart')
    }
  }

  private async summary(): Promise<ClusterSummary> {
    const { cluster } = this.context.settings
    const isKnownToHold = this.holdsData() || this.parts.gossip.view.fresh().some(({ keys }) => keys > 0)
    if (isKnownToHold) return { cluster, holds: 'data' }
    const { ranges } = await survey(this.context)
    if (ranges.some(({ best }) => best.keys > 0)) return { cluster, holds: 'data' }
    const isWhole = ranges.every(({ primary }) => primary) && gapsAndOverlaps(ranges).gaps.length === 0
    return { cluster, holds: isWhole ? 'nothing' : 'unknown' }
  }

  /** Those that were left would lose their majority, and could then never learn that their cluster is empty. */
  private async yieldAll(to: string): Promise<void> {
    const { rpc, self, settings } = this.context
    const { reports, ranges } = await survey(this.context)
    if (ranges.some(({ best }) => best.keys > 0)) return
    const others = [...reports.keys()].filter((peer) => peer !== self.peer)
    await Promise.all(
      others.map((peer) => rpc.call(peer, YIELD, { cluster: settings.cluster, to }).catch(ignoreExpected)),
    )
    this.yieldTo(to)
  }

  private yieldTo(cluster: string): void {
    if (this.holdsData() || this.context.tasks.signal.aborted) return
    this.context.ports.log.warn({ cluster }, 'its cluster is empty and has met another, so it joins that as a new peer')
    this.onYield()
  }

  /** A revoked name counts, since the other cluster would take that token again. */
  private holdsData(): boolean {
    return this.context.cluster.admin.revoked.length > 0 || [...this.parts.replicas.held()].some(holdsData)
  }
}

function holdsData({ state, range, raft: { log } }: Replica): boolean {
  if (state.keys > 0 || state.catalog || state.outgoing?.outbox?.keys || !range.commits.isEmpty) return true
  const unapplied = state.applied < log.lastIndex ? log.read(state.applied + 1, Infinity) : []
  return unapplied
    .flatMap(({ commands }) => commands.map((command) => Command.decode(command)))
    .some((command) => isClientWrite(command) || command.type === 'adopt')
}

function apartText({ cluster }: ClusterSummary, { address }: Endpoint): string {
  return `cluster ${cluster} at ${address} has the same secret, and both hold data, so they stay apart; move the rows of one to the other, or change its secret`
}
