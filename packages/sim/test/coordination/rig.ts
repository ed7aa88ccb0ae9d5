import type { Client, WatchEvent, WatchOptions } from '@rangewave/client'
import { contains } from '@rangewave/protocol'
import type { ClusterSetup, Machine, SimCluster } from '@rangewave/sim'
import { expect } from 'vitest'
import { expectRest, groupOf, scenario } from '../cluster/scenario.js'

/** Three peers with balancing paused, so that only the test moves anything. Keys from `l` on start in the last range. */
export const onThreePeers = (script: (cluster: SimCluster, db: Client) => Promise<void>, setup: ClusterSetup = {}) =>
  scenario(3, { policy: 'auto', ...setup }, async (cluster, db) => {
    await (await cluster.admin()).pauseBalancing(true)
    await cluster.world.sleep(3000)
    await expectRest(cluster)
    await script(cluster, db)
  })

const componentsOf = (cluster: SimCluster, machine: Machine) => cluster.processOf(machine)!.components!

/** The contents of every replica of the range that owns a key. */
export function replicasOf(cluster: SimCluster, key: string) {
  const { primary, machines } = groupOf(cluster, key)
  return machines.map((machine) => componentsOf(cluster, machine).replicas.get(primary.replica.id)!.range)
}

export async function until(cluster: SimCluster, condition: () => unknown, limitMs = 20_000) {
  const { world } = cluster
  for (const endMs = world.nowMs + limitMs; !(await condition()); await world.sleep(10))
    if (world.nowMs > endMs) throw new Error(`still false after ${limitMs} ms: ${String(condition)}`)
}

export function leads(cluster: SimCluster, machine: Machine, key: string) {
  const primaries = cluster.processOf(machine)?.components?.replicas.primaries() ?? []
  return primaries.some(({ state }) => contains(state, key))
}

const leaderOf = (cluster: SimCluster, key: string) => cluster.running().find((each) => leads(cluster, each, key))

export async function splitAt(cluster: SimCluster, key: string) {
  const { primary, machines } = groupOf(cluster, key)
  await componentsOf(cluster, machines[0]!).splitter.splitAt(primary, key)
  expect(groupOf(cluster, key).primary.state.lo).toBe(key)
}

async function passLead(cluster: SimCluster) {
  const { primary, machines } = groupOf(cluster, 'm')
  const { gossip, leadMoves } = componentsOf(cluster, machines[0]!)
  const heir = gossip.live().find(({ peer }) => peer === machines[1]!.peer)!
  await leadMoves.giveLead(primary, heir, 'lead')
  await until(cluster, () => leaderOf(cluster, 'm') === machines[1])
}

async function handOff(cluster: SimCluster) {
  const { primary, machines } = groupOf(cluster, 'm')
  const primaries = cluster.components().flatMap(({ replicas }) => replicas.primaries())
  const left = primaries.find(({ state }) => state.hi === primary.state.lo)!
  const plan = { target: left.replica.describe(), side: 'left', goal: 'n', reason: 'nix' } as const
  await componentsOf(cluster, machines[0]!)
    .handoffs.handoffSourceOf(primary)
    .handOff(plan, { pace: () => 0 })
  expect(groupOf(cluster, 'm').primary).toBe(left)
}

/** Kills the primary, and starts it again once another has taken over. */
async function failOver(cluster: SimCluster) {
  const victim = leaderOf(cluster, 'm')!
  cluster.crash(victim)
  await until(cluster, () => leaderOf(cluster, 'm'))
  await cluster.start(victim).ready
}

/** Each gives the keys that start with `m` another primary. */
export const MOVES = {
  'a pass of the lead': passLead,
  'a split': (cluster: SimCluster) => splitAt(cluster, 'l'),
  'a handoff': handOff,
  'a failover': failOver,
}

/** Loses the primary of `m` and one follower for good, and runs `recover`. */
export async function loseAndRecover(cluster: SimCluster) {
  for (const machine of groupOf(cluster, 'm').machines.slice(0, 2)) cluster.crash(machine)
  await cluster.world.sleep(5000)
  const admin = await cluster.admin()
  await admin.recover(await admin.planRecovery())
}

type Watch = AsyncGenerator<WatchEvent, void, undefined>

export async function take(watch: Watch, count: number) {
  const events: WatchEvent[] = []
  while (events.length < count) events.push((await watch.next()).value!)
  return events
}

/** The events up to and with `ready`. The watch then ends. */
export async function untilReady(db: Client, options: WatchOptions) {
  const events: WatchEvent[] = []
  for await (const event of db.watch(options)) if (events.push(event) && event.type === 'ready') break
  return events
}

export const cursorNow = async (db: Client, options: WatchOptions) => (await untilReady(db, options)).at(-1)!.cursor

/** What a watch gives from a cursor until it is ready, or the code with which it fails. */
export const resumed = (db: Client, cursor: string) =>
  untilReady(db, { cursor }).then(
    (events) => events.slice(0, -1).map(textOf),
    ({ code }) => code,
  )

/** Reads a watch in the background. It resolves at `ready`, and `events` then gathers what follows. */
export async function follow(db: Client, options: WatchOptions) {
  const watch = db.watch(options)
  const { cursor } = (await take(watch, 1))[0]!
  const events: WatchEvent[] = []
  const read = async () => {
    for await (const event of watch) events.push(event)
  }
  const ended = read().then(
    () => 'returned',
    ({ code }) => code,
  )
  return { cursor, events, ended, stop: () => watch.return() }
}

export function textOf(event: WatchEvent) {
  if (event.type === 'ready') return 'ready'
  return event.type === 'put' ? `${event.key}=${event.value}` : `${event.key} ${event.expired ? 'expired' : 'deleted'}`
}

export const numbered = (prefix: string, count: number) => Array.from({ length: count }, (_, n) => prefix + (1000 + n))
