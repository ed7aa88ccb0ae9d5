import { NO_REPLICA_ID, sum } from '@rangewave/protocol'
import { Counter, exponentialBuckets, Gauge, Histogram, Registry } from 'prom-client'
import type { Primary } from '../replica/primary.js'
import type { PeerComponents } from '../peer/components.js'

/** From 0.1 ms to 13 s. */
const SECONDS = exponentialBuckets(0.0001, 2, 18)

/** One in this many of the data protocol's requests is timed, since timing costs a good part of a get. */
const TIMED_ONE_IN = 16

/** One peer's own figures. A scrape reads its memory, and asks no other peer. */
export class Metrics {
  readonly registry = new Registry()
  private readonly httpSeconds = this.histogram('http_request_seconds', 'Time to answer over HTTP', ['route', 'status'])

  observeHttp(route: string, status: number, seconds: number): void {
    this.httpSeconds.observe({ route, status }, seconds)
  }

  watch(components: PeerComponents): void {
    this.watchRequests(components)
    this.watchLoad(components)
    this.watchMoves(components)
    this.watchReplication(components)
  }

  private watchRequests({ server, context }: PeerComponents): void {
    const help = `Time to answer on the data protocol, for 1 request in ${TIMED_ONE_IN}`
    const seconds = this.histogram('request_seconds', help, ['method'])
    const failures = this.counter('request_failures_total', 'Failures sent on the data protocol', ['code'])
    server.meter = {
      time(method) {
        if (context.ports.random() * TIMED_ONE_IN >= 1) return undefined
        const stop = seconds.startTimer({ method })
        return () => stop()
      },
      failed: (code) => failures.inc({ code }),
    }
  }

  private watchLoad({ context, replicas }: PeerComponents): void {
    const led = (amount: (primary: Primary) => number) => () => sum(replicas.primaries().map(amount))
    this.total('keys_served_total', 'Keys read or written for clients', () => context.self.served)
    this.gauge(
      'load_keys_per_second',
      'Load on the ranges that this peer leads',
      led(({ replica }) => replica.load.rate),
    )
    this.gauge(
      'keys',
      'Keys in the ranges that this peer leads',
      led(({ state }) => state.keys),
    )
    this.gauge(
      'bytes',
      'Bytes of keys and values in the ranges that this peer leads',
      led(({ state }) => state.bytes),
    )
    this.gauge('memory_bytes', 'Resident memory of the process', () => process.memoryUsage.rss())
    this.total('cpu_seconds_total', 'CPU time of the process', () => sum(Object.values(process.cpuUsage())) / 1e6)
  }

  private watchMoves({ recentMoves }: PeerComponents): void {
    const handoffs = this.counter('handoffs_total', 'Moves from this peer: handoffs, leads and copies', ['reason'])
    const keys = this.counter('moved_keys_total', 'Keys moved by this peer', ['reason'])
    const bytes = this.counter('moved_bytes_total', 'Bytes moved by this peer', ['reason'])
    // A series that appears with its first rise would hide that rise from a rate.
    for (const counter of [handoffs, keys, bytes]) {
      for (const reason of ['nix', 'mig', 'vacate', 'join', 'leave', 'fold', 'lead', 'copy']) counter.inc({ reason }, 0)
    }
    recentMoves.onMove = (reason, moved, isFirst) => {
      if (isFirst) handoffs.inc({ reason })
      keys.inc({ reason }, moved.keys)
      bytes.inc({ reason }, moved.bytes)
    }
  }

  private watchReplication({ context, replicas, gossip, repair }: PeerComponents): void {
    const elections = this.counter('elections_won_total', 'Times that this peer became a primary', ['range'])
    for (const range of ['own', 'other']) elections.inc({ range }, 0)
    replicas.on('primary', ({ replica }) => elections.inc({ range: replica.isHome ? 'own' : 'other' }))

    const lags = ({ replica, leader }: Primary): number[] =>
      [...leader.progress.values()].map(({ matchIndex }) => replica.raft.log.lastIndex - matchIndex)
    this.gauge('damage_found', '1 if this peer has found damage on its disk', () => Number(repair.state !== 'none'))
    this.gauge('damage_repairing', '1 until the replicas that were damaged here are replaced', () =>
      Number(repair.state === 'repairing'),
    )
    this.gauge('peers_live', 'Other peers that this one knows to be up', () => gossip.live().length)
    this.gauge('copies', 'Replicas held, as primary or follower', () => replicas.all().length)
    this.gauge('primaries', 'Ranges that this peer leads', () => replicas.primaries().length)
    this.gauge('leaderless_copies', 'Replicas here that know of no primary', () => {
      return replicas.all().filter(({ raft }) => raft.leaderId === NO_REPLICA_ID).length
    })
    this.gauge('under_replicated_ranges', 'Ranges led here with fewer replicas answering than --replicas', () => {
      return replicas
        .primaries()
        .filter((primary) => primary.activeVoters().filter(({ healthy }) => healthy).length < context.settings.replicas)
        .length
    })
    this.gauge('replication_lag_entries', 'Log entries that the slowest replica of a range led here lacks', () => {
      return Math.max(0, ...replicas.primaries().flatMap(lags))
    })
  }

  private named(name: string, help: string): { name: string; help: string; registers: Registry[] } {
    return { name: `rangewave_${name}`, help, registers: [this.registry] }
  }

  private histogram(name: string, help: string, labelNames: string[]): Histogram {
    return new Histogram({ ...this.named(name, help), labelNames, buckets: SECONDS })
  }

  private counter(name: string, help: string, labelNames: string[]): Counter {
    return new Counter({ ...this.named(name, help), labelNames })
  }

  private gauge(name: string, help: string, read: () => number): void {
    const gauge: Gauge = new Gauge({ ...this.named(name, help), collect: () => gauge.set(read()) })
  }

  /** A counter that is kept elsewhere. */
  private total(name: string, help: string, read: () => number): void {
    const collect = (): void => {
      counter.reset()
      counter.inc(read())
    }
    const counter = new Counter({ ...this.named(name, help), collect })
  }
}
