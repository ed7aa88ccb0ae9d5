import { expect, test } from 'vitest'
import { STORE_RESET } from '@rangewave/node'
import { describe as describeRange, packPairs, readAll, SNAPSHOT } from '@rangewave/protocol'
import type { Machine, SimCluster } from '@rangewave/sim'
import { DAMAGE_KINDS, damageDrive, damageRow } from '../../src/faults/damage.js'
import { codeOf, expectRest, expectRows, groupOf, logged, ROWS, scenario } from './scenario.js'

const storedKeyOf = ({ drive }: Machine, key: string) =>
  drive.rows.keysArray().find((each) => each.endsWith(`mr${key}`))!

async function restartOnceEnded(cluster: SimCluster, machine: Machine) {
  while (machine.running) await cluster.world.sleep(100)
  await cluster.start(machine, { seeds: [] }).ready
}

test.each(DAMAGE_KINDS)('after %s on a stopped primary, the cluster is whole again with no operator', (kind) =>
  scenario(3, { repairAfterMs: 3600_000 }, async (cluster, db) => {
    const [machine] = groupOf(cluster, 'k1200').machines
    await db.putMany(ROWS)
    cluster.crash(machine!)
    damageDrive(machine!.drive, kind, cluster.world.random)
    await restartOnceEnded(cluster, machine!)
    await expectRows(db)
    await expectRest(cluster)
    await cluster.world.sleep(5000)
    expect([(await db.status()).cluster.tolerates, machine!.drive.quarantined]).toEqual([1, 0])
  }),
)

test('a damaged row is not served: its peer stops, says so, and is filled again', () =>
  scenario(3, { repairAfterMs: 3600_000 }, async (cluster, db) => {
    const [machine] = groupOf(cluster, 'k1200').machines
    const messages = logged(cluster)
    await cluster.world.sleep(2000)
    damageRow(machine!.drive, storedKeyOf(machine!, 'k1200'), cluster.world.random)
    expect(await db.get('k1200')).toBe('v200')
    await restartOnceEnded(cluster, machine!)
    expect(messages).toContain(STORE_RESET)
    await expectRest(cluster)
    await expectRows(db)
    expect((await db.status()).warnings).toEqual([expect.stringMatching(`${machine!.peer} found damage.*checksum`)])
  }))

test.each(['row', 'table'])("the scrub finds a follower's damaged %s, which nobody reads", (what) =>
  scenario(3, { tunables: { scrubPauseMs: 20_000 } }, async (cluster) => {
    const [, follower] = groupOf(cluster, 'k1200').machines
    await cluster.world.sleep(2000)
    if (what === 'table') damageDrive(follower!.drive, 'a bad table', cluster.world.random)
    else damageRow(follower!.drive, storedKeyOf(follower!, 'k1200'), cluster.world.random)
    await cluster.world.sleep(25_000)
    expect(follower!.running).toBe(false)
  }),
)

test('a replica that was lost with a damaged store is never created again under its old id', () =>
  scenario(3, { repairAfterMs: 3600_000 }, async (cluster) => {
    const { primary, machines } = groupOf(cluster, 'k1200')
    const [leader, damaged, other] = machines as [Machine, Machine, Machine]
    const { replicaId } = primary.state.membership.members.find(({ peer }) => peer === damaged.peer)!
    const pairs = packPairs(await readAll(primary.replica.range.table))
    const end = { leaderTerm: primary.replica.raft.term, index: primary.state.applied, term: primary.replica.raft.term }
    cluster.crash(damaged)
    cluster.crash(other)
    damageDrive(damaged.drive, 'a bad table', cluster.world.random)
    const { replicas } = await cluster.start(damaged).ready
    const { id } = describeRange(primary.state)
    const { rpc } = cluster.processOf(leader)!.components!.context
    const chunk = { range: id, replicaId, stream: 's', sequence: 0, pairs, end }
    await expect(rpc.call(damaged.peer, SNAPSHOT, { ...chunk, checksum: 1 })).rejects.toThrow('checksum')
    await expect(rpc.call(damaged.peer, SNAPSHOT, chunk)).rejects.toThrow('was lost with a damaged store')
    expect(replicas.get(id)).toBeUndefined()
  }))

test.each([
  ['a lone peer', 1, 3],
  ['a peer of a cluster with one replica', 2, 1],
])('%s refuses its damaged store, keeps it, and says what to do', (_, size, replicas) =>
  scenario(size, { replicas }, async (cluster, db) => {
    const [machine] = groupOf(cluster, 'k1200').machines
    await cluster.world.sleep(2000)
    damageRow(machine!.drive, storedKeyOf(machine!, 'k1200'), cluster.world.random)
    const { ended } = cluster.processOf(machine!)!
    expect(await codeOf(db.get('k1200', { timeout: 2000 }))).toBe('UNAVAILABLE')
    const advice = /is damaged.*no other peer.*restore a backup/
    expect(await ended).toMatchObject({ error: { message: expect.stringMatching(advice) } })
    damageDrive(machine!.drive, 'a bad table', cluster.world.random)
    await expect(restartOnceEnded(cluster, machine!)).rejects.toThrow(advice)
    expect(machine!.drive.quarantined).toBe(0)
  }),
)

test('a peer whose only partner is still a learner refuses its damaged store', () =>
  scenario(1, {}, async (cluster) => {
    const [first] = cluster.machines
    const joiner = cluster.addMachine()
    cluster.logListeners.push(({ message }) => message === 'adding a learner' && joiner.slowDisk(20_000))
    cluster.start(joiner)
    await cluster.world.sleep(3000)
    expect(groupOf(cluster, 'k1200').primary.state.membership.members.map(({ voter }) => voter)).toEqual([true, false])
    cluster.crash(first!)
    damageDrive(first!.drive, 'a bad table', cluster.world.random)
    await expect(restartOnceEnded(cluster, first!)).rejects.toThrow('no other peer')
  }))

test('after a clean stop under writes, the loss of the last entries is not taken for a torn write', () =>
  scenario(3, {}, async (cluster, db) => {
    const [, follower] = groupOf(cluster, 'k1200').machines
    const messages = logged(cluster)
    const stopped = cluster.processOf(follower!)!.stop()
    while (follower!.running) await db.put('k1200', 'written last')
    await stopped
    const { files } = follower!.drive
    const [, file] = [...files].findLast(
      ([name, each]) => name.endsWith('.wal') && each.read().includes('written last'),
    )!
    const at = file.read().lastIndexOf('written last')
    file.write(at, Buffer.alloc(file.size - at))
    await restartOnceEnded(cluster, follower!)
    expect(messages).toContain(STORE_RESET)
  }))

test('a crash in mid-reset keeps the first cause, and leaves nothing in quarantine', () =>
  scenario(3, {}, async (cluster, db) => {
    const [machine] = groupOf(cluster, 'k1200').machines
    const reset = new Promise((resolve) =>
      cluster.logListeners.push(({ message }) => message === STORE_RESET && resolve(0)),
    )
    cluster.crash(machine!)
    damageDrive(machine!.drive, 'a bad table', cluster.world.random)
    cluster.start(machine!)
    await reset
    cluster.crash(machine!)
    await restartOnceEnded(cluster, machine!)
    await cluster.world.sleep(20_000)
    expect((await db.status()).warnings).toEqual([expect.stringContaining('bad block), and has been filled')])
    expect(machine!.drive.quarantined).toBe(0)
  }))

test('check names the replica that differs from the other two', () =>
  scenario(3, {}, async (cluster) => {
    const { primary, machines } = groupOf(cluster, 'k1200')
    const { rows } = cluster.processOf(machines[2]!)!.components!.replicas.get(primary.replica.id)!.range
    rows.replace('k1200', rows.get('k1200'), Buffer.from(rows.get('k1200')!).fill(1, 7))
    const { faults } = await (await cluster.admin()).check()
    expect(faults).toEqual([expect.stringMatching(`differ: .*the odd one is on ${machines[2]!.peer}$`)])
  }))

test('a lone peer that has lost its db and its identity, but not its log, does not start empty', () =>
  scenario(1, {}, async (cluster) => {
    const machine = cluster.machines[0]!
    cluster.crash(machine)
    machine.drive.rows.clear()
    machine.drive.files.delete('identity')
    await expect(cluster.start(machine).ready).rejects.toThrow(/is damaged \(its db and its identity are missing\)/)
  }))
