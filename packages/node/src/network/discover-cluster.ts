/**
 * How a new peer with `--discover` gets a cluster.
 *
 * 1. It asks every peer that it finds about its cluster, and joins the best of those that answer.
 * 2. If none does, the one with the lowest id founds a cluster, and the others wait for it.
 *
 * Lost announcements can still leave two clusters. `cluster-meetings.ts` then makes them one.
 */
import type { Session } from '@rangewave/client'
import { type Discovery, type Endpoint, isRelayed, type Settings, SETTINGS, sleep } from '@rangewave/protocol'
import { answered, compareClusters, type Sighting, Sightings } from './sightings.js'

/** In gossip rounds: how long it listens before it joins, and before it founds, and the most that it waits for another. */
const JOIN_AFTER_ROUNDS = 1
const FOUND_AFTER_ROUNDS = 2
const PATIENCE_ROUNDS = 8

export interface Discovered {
  settings: Settings
  seeds: Endpoint[]
}

/** Gives the cluster to join, or nothing if this peer is to found one. A relayed peer never does. */
export async function discoverCluster(
  session: Session,
  discovery: Discovery,
  signal: AbortSignal,
): Promise<Discovered | undefined> {
  const { ports, rpc, tunables } = session
  const { clock, transport, log } = ports
  const discovered = new Sightings(session, discovery)
  const mayBeFirst = ({ endpoint: { peer = '' }, answer }: Sighting): boolean =>
    answer === 'unasked' || (answer === 'silent' && peer < transport.peer)
  for (let startMs = clock.now(), warned = false; ; await sleep(clock, 2 * tunables.tickMs, signal)) {
    const rounds = (clock.now() - startMs) / tunables.gossipMs
    const sightings = discovered.poll()
    const members = answered(sightings).sort((a, b) => compareClusters(a.summary, b.summary))
    const cluster = members[0]?.summary.cluster
    if (cluster !== undefined) {
      if (rounds < JOIN_AFTER_ROUNDS) continue
      const seeds = members.filter(({ summary }) => summary.cluster === cluster).map(({ endpoint }) => endpoint)
      // They may have yielded since they answered.
      const settings = await Promise.any(seeds.map((seed) => rpc.call(seed, SETTINGS, {}))).catch(() => undefined)
      if (!settings) continue
      log.info({ cluster: settings.cluster }, 'discovered a cluster')
      return { settings, seeds }
    }
    const strangers = sightings.filter(({ answer }) => answer === 'stranger').length
    if (isRelayed(transport)) {
      if (rounds >= PATIENCE_ROUNDS && !warned) log.warn({ strangers }, 'waiting to discover a peer with this secret')
      warned = rounds >= PATIENCE_ROUNDS
    } else if (rounds >= (sightings.some(mayBeFirst) ? PATIENCE_ROUNDS : FOUND_AFTER_ROUNDS)) {
      log.info({ strangers }, 'discovered no cluster with this secret, and starts one')
      return undefined
    }
  }
}
