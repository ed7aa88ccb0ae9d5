import { recordIsGone } from '@rangewave/client'
import { readBackup } from '@rangewave/client'
import { ignoreExpected, messageOf, pick, type Random, shuffled } from '@rangewave/protocol'
import { clientOf, type SimCluster } from '../cluster/sim-cluster.js'
import { collect } from '../workloads/tally.js'
import type { Machine } from '../world/machine.js'
import { awaitRest } from './convergence.js'
import { forceMove } from './moves.js'
import { between } from './setup.js'

const RECOVER_TRIES_MAX = 40
/** Gives fenced replicas time to be set aside. */
const SET_ASIDE_MS = 30_000
const CONTACT_MS = 120_000

/**
 * Some peers of a cluster at rest crash or are cut off, the others are recovered without them, and then they return.
 * Meanwhile keys move on both sides. In the end every key has one owner, what the recovered side acknowledged is
 * still there, and every row is in the store or was set aside. Gives the violations.
 */
export async function runDisaster(
  cluster: SimCluster,
  random: Random,
  keys: readonly string[],
  note: (path: string) => void,
): Promise<string[]> {
  const { world } = cluster
  const survivors = shuffled(random, cluster.running())
  if (survivors.length < 2) return []
  const lost = survivors.splice(0, 1 + Math.floor(random() * (survivors.length - 1)))
  const markers = (text: string): { key: string; value: string }[] =>
    keys.map((key) => ({ key: `${key}/${text}`, value: text }))

  async function moveKeys(machines: readonly Machine[]): Promise<void> {
    for (let moves = random() * 6; moves > 1; moves--) {
      const machine = pick(random, machines)
      const peer = machine && cluster.processOf(machine)?.components
      peer?.context.tasks.spawn(() => forceMove(peer, random, keys))
      await world.sleep(random() ** 3 * 2000)
    }
  }

  /** Stalls a survivor for about as long as a survey waits for it. */
  function disturb(side: readonly Machine[]): void {
    note('a stall during recover')
    pick(random, side)?.stall(between(random, 500, 3000))
  }

  /** Gives whether anything was lost, or undefined if some keys are still without an owner. */
  async function recover(side: readonly Machine[]): Promise<boolean | undefined> {
    // A peer that has just started accepts nothing until it has looked for a twin.
    const [first] = side
    while (first?.running && !cluster.processOf(first)?.components) await world.sleep(100)
    const admin = await cluster.admin(first)
    let recovered = false
    try {
      for (let tries = 0; tries < RECOVER_TRIES_MAX; tries++) {
        const plan = await admin.planRecovery().catch(ignoreExpected)
        if (plan?.length === 0) return recovered
        recovered ||= plan !== undefined
        if (plan && tries < 2 && random() < 0.4) world.after(random() ** 2 * 5000, () => disturb(side))
        if (plan) await admin.recover(plan).catch(ignoreExpected)
        await world.sleep(1000)
      }
      return undefined
    } finally {
      await admin.close()
    }
  }

  async function write(
    rows: ReturnType<typeof markers>,
    side: readonly Machine[],
    others: readonly Machine[],
  ): Promise<void> {
    const { session, machine, close } = await cluster.session(
      {},
      side.map(({ address }) => ({ address })),
    )
    world.network.partition([machine], others)
    const put = (): Promise<void> => clientOf({ session, close }).putMany(rows, { timeout: 60_000 })
    // Some seeds keep retry records for less than a failover takes, which rightly leaves the outcome unknown.
    const again = (error: unknown): Promise<void> => {
      if (messageOf(error).includes(recordIsGone().message)) return put()
      throw error
    }
    await put().catch(again).finally(close)
  }

  await write(markers('before'), cluster.running(), [])
  await moveKeys(cluster.running())
  const crashed = random() < 0.6
  if (crashed) for (const machine of lost) cluster.crash(machine)
  world.network.partition(lost, survivors)
  await world.sleep(between(random, 4000, 8000))
  const recovered = await recover(survivors)
  if (recovered === undefined) return ['recover did not give every key an owner']
  if (recovered) note(`recover while peers are ${crashed ? 'down' : 'cut off'}`)
  await write(markers('after'), survivors, lost)
  await moveKeys(survivors)

  const cutOff = random() < 0.6
  if (!cutOff) world.network.heal()
  const seeds = cluster.machines.map(({ address }) => ({ address }))
  if (crashed) for (const machine of lost) cluster.start(machine, { seeds })
  await world.sleep(between(random, 0, 6000))
  if (cutOff && random() < 0.4) {
    const joiner = cluster.addMachine()
    world.network.partition([joiner], survivors)
    cluster.start(joiner, { seeds: lost.map(({ address }) => ({ address })) })
    lost.push(joiner)
    await world.sleep(between(random, 0, 6000))
  }
  await moveKeys(lost)
  const bothSides = cutOff && random() < 0.25 && (await recover(lost)) !== false
  world.network.heal()
  // Two sides that are each whole look for each other only now and then.
  for (const machine of bothSides ? lost : []) {
    const peer = cluster.processOf(machine)?.components
    peer?.context.tasks.spawn(() => peer.gossip.exchangeWith(seeds))
  }
  if (bothSides) note('recover on both sides')

  if (!(await awaitOneGeneration(cluster))) return ['the peers never agreed on the recoveries']
  const unrest = await awaitRest(cluster)
  if (unrest.length > 0) return unrest.map((fault) => `not at rest after recover: ${fault}`)
  return checkRows(cluster, markers('before'), markers('after'), bothSides)
}

/** Until then a side that has not heard of the recovery, or a peer that is still starting, may look whole and at rest. */
async function awaitOneGeneration(cluster: SimCluster): Promise<boolean> {
  const endMs = cluster.world.nowMs + CONTACT_MS
  const generationOf = (machine: Machine): number | undefined =>
    cluster.processOf(machine)?.components?.context.cluster.generation
  while (new Set(cluster.running().map(generationOf)).size > 1) {
    if (cluster.world.nowMs > endMs) return false
    await cluster.world.sleep(500)
  }
  return true
}

async function checkRows(
  cluster: SimCluster,
  before: readonly { key: string }[],
  after: readonly { key: string }[],
  bothSides: boolean,
): Promise<string[]> {
  const violations: string[] = []
  const isFenced = (): boolean =>
    cluster.components().some(({ replicas }) => [...replicas.held()].some(({ fenced }) => fenced))
  for (const endMs = cluster.world.nowMs + SET_ASIDE_MS; isFenced(); await cluster.world.sleep(500)) {
    if (cluster.world.nowMs > endMs) return ['a fenced replica was never set aside']
  }
  const setAside = new Set<string>()
  for (const file of cluster.machines.flatMap(({ files }) => [...files.values()])) {
    for (const { key } of (await collect(readBackup(whole(file)))).flat()) setAside.add(key)
  }
  for (const { name, address } of cluster.running()) {
    const db = await cluster.client({}, [{ address }])
    const stored = new Set(await collect(db.keys()).finally(() => db.close()))
    const gone = [...before, ...after].find(({ key }) => !stored.has(key) && !setAside.has(key))
    const undone = bothSides ? undefined : after.find(({ key }) => !stored.has(key))
    if (gone) violations.push(`after recover, ${gone.key} is neither stored, as ${name} sees it, nor set aside`)
    if (undone) violations.push(`${name} does not see ${undone.key}, which was written after recover`)
  }
  return violations
}

async function* whole(file: Uint8Array): AsyncGenerator<Uint8Array> {
  yield await Promise.resolve(file)
}
