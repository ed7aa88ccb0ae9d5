// Each of the first cases was a bug in CockroachDB or TiKV.
import { expect, test } from 'vitest'
import type { Client } from '@rangewave/client'
import { isInService } from '@rangewave/node'
import { memberAt, sum, type Tunables, votersOf } from '@rangewave/protocol'
import { type ClusterSetup, type Machine, SimCluster } from '@rangewave/sim'
import { expectRest, expectRows, groupOf, logged, ROWS, scenario } from './scenario.js'

/** With balancing paused, so that only the test moves anything. */
const withRanges = (size: number, setup: ClusterSetup, script: (cluster: SimCluster, db: Client) => Promise<void>) =>
  scenario(size, { policy: 'auto', ...setup }, async (cluster, db) => {
    await (await cluster.admin()).pauseBalancing(true)
    await cluster.world.sleep(3000)
    await expectRest(cluster)
    await script(cluster, db)
    await expectRest(cluster)
    await expectRows(db)
  })

/** Each running peer has its own copy of the tunables. */
function retune(cluster: SimCluster, changes: Partial<Tunables>) {
  for (const { tunables } of [cluster, ...cluster.components().map(({ context }) => context)])
    Object.assign(tunables, changes)
}

const KEY = 'k1377'
const partsOf = (cluster: SimCluster, machine: Machine) => cluster.processOf(machine)!.components!

function split(cluster: SimCluster, key = KEY) {
  const { primary, machines } = groupOf(cluster, key)
  return partsOf(cluster, machines[0]!).splitter.splitAt(primary, key)
}

/** Keeps one replica from getting entries, until the function that it gives is called. */
function starve(cluster: SimCluster, machine: Machine, id: string) {
  const replica = partsOf(cluster, machine).replicas.get(id)!
  const step = replica.step.bind(replica)
  replica.step = (message, sender) => void (message.type === 'append' || step(message, sender))
  return () => void (replica.step = step)
}

async function until(cluster: SimCluster, condition: () => unknown) {
  while (!condition()) await cluster.world.sleep(1)
}

test('a vote that is cast before the split applies is kept by the replica that it makes', () =>
  withRanges(3, {}, async (cluster) => {
    const { primary, machines } = groupOf(cluster, KEY)
    const [leader, other, late] = machines as [Machine, Machine, Machine]
    const feed = starve(cluster, late, primary.replica.id)
    const { id } = (await split(cluster)).replica
    await until(cluster, () => partsOf(cluster, other).replicas.get(id)?.raft.log.lastTerm === 2)
    cluster.crash(leader)
    await until(cluster, () => partsOf(cluster, other).replicas.get(id)?.raft.leader)
    const { term, replicaId } = partsOf(cluster, other).replicas.get(id)!.raft
    const born: unknown[] = []
    cluster.logListeners.push(({ machine, message }) => {
      const replica = message === 'split applied' && machine === late && partsOf(cluster, late).replicas.get(id)
      if (replica) born.push({ ...replica.storage.record.hardState })
    })
    feed()
    await until(cluster, () => partsOf(cluster, late).replicas.get(id))
    expect(born).toEqual([{ term, votedFor: replicaId }])
    await cluster.start(leader).ready
  }))

test('an unborn replica grants no pre-vote while its vote is on the way to its disk', () =>
  withRanges(3, {}, async (cluster) => {
    const { primary, machines } = groupOf(cluster, KEY)
    const [leader, other, late] = machines as [Machine, Machine, Machine]
    const feed = starve(cluster, late, primary.replica.id)
    const { id } = (await split(cluster)).replica
    const raftOf = () => partsOf(cluster, other).replicas.get(id)?.raft
    await until(cluster, () => raftOf()?.log.lastTerm === 2)
    late.slowDisk(1500)
    cluster.crash(leader)
    await until(cluster, () => raftOf()?.leader)
    expect(raftOf()?.term).toBe(3)
    late.slowDisk(0)
    feed()
    await cluster.start(leader).ready
  }))

test('writes to a new range do not wait for its snapshots once its followers have applied the split', () =>
  withRanges(3, { tunables: { pieceBytesMax: 100 } }, async (cluster, db) => {
    const { primary, machines } = groupOf(cluster, KEY)
    const { id } = primary.replica
    retune(cluster, { copyBytesPerSecond: 10 })
    const late = partsOf(cluster, machines[2]!).replicas
    const feed = starve(cluster, machines[2]!, id)
    const right = await split(cluster)
    const modes = () => [...right.leader.progress.values()].map(({ mode }) => mode)
    await until(cluster, () => modes().includes('snapshot'))
    feed()
    await until(cluster, () => late.get(right.replica.id))
    cluster.crash(machines[1]!)
    await db.put(KEY, 'v377', { timeout: 1500 })
    retune(cluster, { copyBytesPerSecond: 1e6 })
    await cluster.start(machines[1]!).ready
  }))

test.each([0, 0.5, 2, 10, 120])('a power cut %f ms after a split is applied leaves both halves', (delayMs) =>
  withRanges(3, {}, async (cluster, db) => {
    const [before, messages] = [(await db.status()).ranges.length, logged(cluster)]
    split(cluster).catch(() => {})
    while (!messages.includes('split applied')) await cluster.world.sleep(0.1)
    await cluster.world.sleep(delayMs)
    for (const machine of cluster.machines) cluster.crash(machine, { powerCut: true })
    const seeds = cluster.machines.map(({ address }) => ({ address }))
    await Promise.all(cluster.machines.map((machine) => cluster.start(machine, { seeds }).ready))
    await expectRest(cluster)
    expect((await db.status()).ranges).toHaveLength(before + 1)
  }),
)

test('a replica that was removed and added again is not overwritten by the split', () =>
  withRanges(4, {}, async (cluster) => {
    const { primary, machines } = groupOf(cluster, KEY)
    const [leader, , late] = machines as [Machine, Machine, Machine]
    const spare = cluster.machines.find((machine) => !machines.includes(machine))!
    const feed = starve(cluster, late, primary.replica.id)
    const right = await split(cluster)
    const memberOn = ({ peer }: Machine) => right.state.membership.members.find((member) => member.peer === peer)
    for (const [from, to] of [
      [late, spare],
      [spare, late],
    ] as const) {
      await partsOf(cluster, leader).leadMoves.moveFollower(right, memberOn(from)!, partsOf(cluster, to).gossip.info())
      await until(cluster, () => !memberOn(from))
    }
    const [added, messages] = [partsOf(cluster, late).replicas.get(right.replica.id), logged(cluster)]
    feed()
    await until(cluster, () => messages.includes('applied a split whose new range had come first'))
    expect(partsOf(cluster, late).replicas.get(right.replica.id)).toBe(added)
    expect(added?.replicaId).toBe(memberOn(late)!.replicaId)
  }))

test('a leave waits for a range that counts on the peer, though the peer never applied the split that made it', () =>
  withRanges(3, { replicas: 2 }, async (cluster) => {
    const { primary, machines } = groupOf(cluster, KEY)
    const [leader, leaver] = machines as [Machine, Machine]
    const { replicas } = partsOf(cluster, leaver)
    // The leaver acknowledges entries and never applies them, and hears nothing of the new range for a while.
    Object.assign(replicas.get(primary.replica.id)!, { applyCommitted() {} })
    const [known, receive] = [new Set(replicas.all().map(({ id }) => id)), replicas.receive.bind(replicas)]
    replicas.receive = (id, ...rest) => void (known.has(id) && receive(id, ...rest))
    const left = (await cluster.admin(leaver)).leave()
    await until(cluster, () => partsOf(cluster, leaver).context.self.intent === 'leaving')
    partsOf(cluster, leader)
      .splitter.splitAt(primary, KEY)
      .catch(() => {})
    await cluster.world.sleep(10_000)
    replicas.receive = receive
    await left
  }))

test('a replica that is removed while its snapshot is on the way is never created', () =>
  withRanges(4, { tunables: { pieceBytesMax: 100, copyBytesPerSecond: 1000 } }, async (cluster) => {
    const { primary, machines } = groupOf(cluster, KEY)
    const spare = partsOf(
      cluster,
      cluster.machines.find((machine) => !machines.includes(machine))!,
    )
    await partsOf(cluster, machines[0]!).leadMoves.addCopy(primary, spare.gossip.info(), 'copy')
    await cluster.world.sleep(300)
    expect(spare.inventory.arriving()).toHaveLength(1)
    await primary.changeMembership({ type: 'remove', replicaId: primary.state.membership.nextReplicaId - 1 })
    await cluster.world.sleep(60_000)
    expect([spare.replicas.get(primary.replica.id), spare.inventory.arriving()]).toEqual([undefined, []])
  }))

test('a peer that is down during a split, and skips it by a snapshot, still gets the new range', () =>
  withRanges(3, { tunables: { logBytesMax: 500, logCutBytes: 1 } }, async (cluster, db) => {
    const late = groupOf(cluster, KEY).machines[2]!
    cluster.crash(late)
    await cluster.world.sleep(3000)
    const right = await split(cluster)
    for (const { key, value } of ROWS.slice(340)) await db.put(key, value)
    const messages: string[] = []
    cluster.logListeners.push(({ machine, message }) => machine === late && messages.push(message))
    await cluster.start(late).ready
    await until(cluster, () => partsOf(cluster, late).replicas.get(right.replica.id))
    expect(messages).not.toContain('split applied')
    const { replicaId } = partsOf(cluster, late).replicas.get(right.replica.id)!
    expect(memberAt(right.state.membership, replicaId)).toMatchObject({ peer: late.peer, voter: true })
  }))

test('a short stall sets no range off, and a longer one moves leads but no rows', () =>
  withRanges(4, { rangeBytes: 200 }, async (cluster, db) => {
    const { ranges } = await db.status()
    expect(ranges.length).toBeGreaterThan(15)
    const messages = logged(cluster)
    const [busiest] = groupOf(cluster, KEY).machines
    busiest!.stall(700)
    await cluster.world.sleep(5000)
    expect(messages).not.toContain('became primary')
    busiest!.stall(5000)
    await cluster.world.sleep(15_000)
    expect(messages).toContain('became primary')
    expect(messages.filter((message) => /learner|snapshot/.test(message))).toEqual([])
    expect((await db.status()).ranges.map(({ primary }) => primary)).toEqual(ranges.map(({ primary }) => primary))
  }))

test('the ranges of a process that dies take writes long before an election timeout', () =>
  withRanges(4, { rangeBytes: 400 }, async (cluster, db) => {
    await expectRows(db)
    const [leader] = groupOf(cluster, KEY).machines
    const startMs = cluster.world.nowMs
    cluster.crash(leader!)
    await db.putMany(ROWS)
    expect(cluster.world.nowMs - startMs).toBeLessThan(600)
    await cluster.start(leader!).ready
  }))

test.each([1, 2, 3, 4])('a write to a primary that stalls is done soon after the election, seed %i', (seed) =>
  withRanges(3, { seed }, async (cluster, db) => {
    await expectRows(db)
    const startMs = cluster.world.nowMs
    groupOf(cluster, KEY).machines[0]!.stall(6000)
    await db.put(KEY, 'v377')
    expect(cluster.world.nowMs - startMs).toBeLessThan(2200)
    await cluster.world.sleep(6000)
  }),
)

test('a repair passes over a peer whose disk has no room for the range', () =>
  withRanges(5, { repairAfterMs: 2000, tunables: { diskReserveBytes: 1000 } }, async (cluster, db) => {
    const { machines } = groupOf(cluster, KEY)
    const [tight, roomy] = cluster.machines.filter((machine) => !machines.includes(machine)) as [Machine, Machine]
    tight.drive.freeBytes = 1010
    await cluster.world.sleep(3000)
    const held = partsOf(cluster, tight).replicas.all().length
    cluster.crash(machines[2]!)
    await expectRest(cluster)
    expect(votersOf(groupOf(cluster, KEY).primary.state.membership).map(({ peer }) => peer)).toContain(roomy.peer)
    expect(partsOf(cluster, tight).replicas.all()).toHaveLength(held)
    expect((await db.status()).warnings).toEqual([expect.stringContaining(`${tight.peer} is nearly full`)])
  }))

test('a joiner whose disk is too full for any range is ready, while it can pass requests on', () =>
  withRanges(3, { tunables: { diskReserveBytes: 1000 } }, async (cluster) => {
    const full = cluster.addMachine()
    full.drive.freeBytes = 1010
    const parts = await cluster.start(full).ready
    await cluster.world.sleep(3000)
    expect(parts.replicas.all()).toEqual([])
    expect(isInService(parts)).toBe(true)
    await expectRows(await cluster.client({}, [{ address: full.address }]))
    cluster.world.network.partition([full], cluster.machines)
    await cluster.world.sleep(30_000)
    expect(isInService(parts)).toBe(false)
    cluster.world.network.heal()
    full.drive.freeBytes = Infinity
  }))

test('a slow repair under writes keeps the log within its bound, and refuses no write', () => {
  const tunables = { logBytesMax: 4000, catchUpBytesMax: 8000, logCutBytes: 500, pieceBytesMax: 100 }
  return withRanges(4, { repairAfterMs: 2000, tunables }, async (cluster, db) => {
    const { primary, machines } = groupOf(cluster, KEY)
    const { log } = primary.replica.raft
    retune(cluster, { copyBytesPerSecond: 200 })
    cluster.crash(machines[2]!)
    let peakBytes = 0
    for (let put = 0; put < 600; put++) {
      await db.put(KEY, 'v377', { timeout: 500 })
      await cluster.world.sleep(20)
      peakBytes = Math.max(peakBytes, log.bytesBetween(log.base.index, log.lastIndex))
    }
    expect([peakBytes > 8000, peakBytes < 13_000]).toEqual([true, true])
    const { copying, ranges } = await db.status()
    expect(copying?.copies).toBeGreaterThan(0)
    expect(ranges.find(({ learners }) => learners.length > 0)?.moving).toBe(true)
  })
})

test('a repair gives way on a slow network, unless the log grows meanwhile', async () => {
  async function repairMs(copyDelayMs: number, logBytesMax: number) {
    let tookMs = 0
    const tunables = { copyDelayMs, logBytesMax, logCutBytes: 1, pieceBytesMax: 1 }
    await withRanges(4, { repairAfterMs: 2000, tunables }, async (cluster, db) => {
      const { world } = cluster
      const messages = logged(cluster)
      retune(cluster, { copyBytesPerSecond: 500 })
      world.network.settings.latency = { minMs: 1, maxMs: 2 }
      cluster.crash(groupOf(cluster, KEY).machines[2]!)
      const startMs = world.nowMs
      while (!messages.includes('created a replica from a snapshot')) {
        await db.put(KEY, 'v377')
        await world.sleep(200)
      }
      tookMs = world.nowMs - startMs
    })
    return tookMs
  }
  const promptMs = await repairMs(60, 1e6)
  expect(await repairMs(1, 1e6)).toBeGreaterThan(2 * promptMs)
  expect(await repairMs(1, 500)).toBeLessThan(1.5 * promptMs)
})

test('a join over a narrow link sends each range about once', async () => {
  const cluster = new SimCluster(1, { policy: 'auto', rangeBytes: 2 ** 21 })
  const { world } = cluster
  await world.run(async () => {
    await cluster.grow(1)
    const db = await cluster.client()
    for (let row = 0; row < 200; row++) await db.put(`k${1000 + row}`, Buffer.alloc(100_000))
    await world.sleep(20_000)
    const storeMs = 20e6 / (cluster.machines[0]!.bytesPerMs = 300)
    const joiner = cluster.addMachine()
    cluster.start(joiner)
    await world.sleep(1.5 * storeMs)
    const held = partsOf(cluster, joiner).replicas.all()
    expect(sum(held.map(({ state }) => state.keys))).toBe(200)
  })
})

test('a peer that is behind in many ranges takes their snapshots a few at a time', () => {
  const tunables = { logBytesMax: 500, logCutBytes: 1, pieceBytesMax: 100, arrivingBytesMax: 1 }
  return withRanges(3, { rangeBytes: 400, tunables }, async (cluster, db) => {
    const late = cluster.machines[2]!
    cluster.crash(late)
    for (let round = 0; round < 8; round++) await db.putMany(ROWS).then(() => cluster.world.sleep(500))
    retune(cluster, { copyBytesPerSecond: 2000 })
    const messages = logged(cluster)
    cluster.start(late)
    let most = 0
    for (const endMs = cluster.world.nowMs + 15_000; cluster.world.nowMs < endMs; await cluster.world.sleep(20)) {
      most = Math.max(most, cluster.processOf(late)?.components?.snapshots.arriving().length ?? 0)
    }
    expect(messages.filter((message) => message === 'replaced a replica by a snapshot').length).toBeGreaterThan(7)
    expect(most).toBe(3)
  })
})

test('recover gives many lost ranges an owner under one record', () =>
  scenario(6, { policy: 'auto', rangeBytes: 150, tunables: { evenRangeBytesMin: 1 } }, async (cluster) => {
    await cluster.world.sleep(30_000)
    const [survivor, ...others] = cluster.machines as [Machine, ...Machine[]]
    for (const machine of others.slice(0, 2)) cluster.crash(machine)
    await cluster.world.sleep(8000)
    const admin = await cluster.admin(survivor)
    const plan = await admin.planRecovery()
    expect(plan.length).toBeGreaterThan(1)
    await admin.recover(plan)
    expect(partsOf(cluster, survivor).context.cluster.admin.recoveries).toHaveLength(1)
    await expectRows(await cluster.client())
  }))
