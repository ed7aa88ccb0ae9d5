import { expect, test } from 'vitest'
import { IDLE_HEARTBEATS, Request } from '@rangewave/protocol'
import type { SimCluster } from '@rangewave/sim'
import { groupOf, logged, scenario } from './scenario.js'

const KEY = 'k1200'

/** The methods of the requests that go over the Raft protocol from now on. */
function raftRequests(cluster: SimCluster) {
  const methods: string[] = []
  cluster.world.network.settings.onFrame = (_from, _to, protocol, frame) => {
    try {
      if (protocol === 'raft') methods.push(Request.decode(frame).method)
    } catch {
      // It is a reply.
    }
    return 0
  }
  return methods
}

test('idle ranges keep their primaries with one call between two peers at each beat', () =>
  scenario(3, { policy: 'auto', rangeBytes: 400 }, async (cluster, db) => {
    const { heartbeatTicks, tickMs, retryKeepMs } = cluster.tunables
    await cluster.world.sleep(retryKeepMs + 10_000)
    expect((await db.status()).ranges.length).toBeGreaterThan(10)
    const [messages, methods] = [logged(cluster), raftRequests(cluster)]
    await cluster.world.sleep(50 * heartbeatTicks * tickMs)
    expect(new Set(methods.filter((method) => method !== 'ping'))).toEqual(new Set([IDLE_HEARTBEATS.name]))
    expect(methods.filter((method) => method === IDLE_HEARTBEATS.name).length).toBeLessThanOrEqual(3 * 2 * 51)
    expect(messages).not.toContain('became primary')
  }))

test('followers that have sent their leader nothing for a long time still see its death at once', () =>
  scenario(10, {}, async (cluster) => {
    await cluster.world.sleep(3 * cluster.tunables.channelIdleMs)
    const groups = cluster
      .components()
      .flatMap(({ replicas }) => replicas.primaries().map(({ state }) => groupOf(cluster, state.lo).machines))
    // A follower that also leads the other's replica has a channel to it anyway.
    const [leader] = groups.find(([own, ...followers]) =>
      groups.every((other) => !followers.includes(other[0]!) || !other.includes(own!)),
    )!
    const messages = logged(cluster)
    cluster.crash(leader!)
    await cluster.world.sleep(cluster.tunables.tickMs / 2)
    expect(messages).toContain('became primary')
  }))

test('a follower that restarts between two beats is told again what has committed', () =>
  scenario(3, { tunables: { flushDelayMs: 60_000, heartbeatTicks: 20, electionTicks: 60 } }, async (cluster, db) => {
    await db.put(KEY, 'last')
    await cluster.world.sleep(6000)
    const { primary, machines } = groupOf(cluster, KEY)
    expect(primary.leader.progress.size).toBe(3)
    cluster.crash(machines[1]!)
    await cluster.start(machines[1]!).ready
    await cluster.world.sleep(6000)
    const replica = cluster.processOf(machines[1]!)!.components!.replicas.get(primary.replica.id)!
    expect(replica.state.applied).toBe(primary.state.applied)
  }))
