import { expect, test } from 'vitest'
import { encodeRow } from '@rangewave/protocol'
import type { SimCluster } from '@rangewave/sim'
import { codeOf, expectRest, expectRows, groupOf, logged, ROWS, scenario } from './scenario.js'

test.each([1, 3])('peers leave one by one, down to the last, which refuses (%i copies)', (replicas) =>
  scenario(5, { replicas }, async (cluster, db) => {
    for (const machine of cluster.machines.slice(0, 4)) {
      const { ended } = cluster.processOf(machine)!
      expect(await (await cluster.admin(machine)).leave()).toBe(machine.peer)
      expect(await ended).toEqual({ reason: 'left' })
      await expectRest(cluster)
    }
    expect(await codeOf((await cluster.admin()).leave())).toBe('REFUSED')
    await expectRows(db)
  }),
)

test('two peers that leave at once cannot both go', () =>
  scenario(2, {}, async (cluster) => {
    const admins = await Promise.all(cluster.machines.map((machine) => cluster.admin(machine)))
    expect(await Promise.all(admins.map((admin) => codeOf(admin.leave())))).not.toEqual(['ok', 'ok'])
    await cluster.world.sleep(1000)
    await expectRows(await cluster.client())
  }))

test('a leave that meets a stop is refused, and the peer goes on stopping', () =>
  scenario(3, {}, async (cluster) => {
    const peer = cluster.processOf(cluster.machines[0]!)!
    const admin = await cluster.admin(cluster.machines[0])
    const messages = logged(cluster)
    const [code] = await Promise.all([codeOf(admin.leave()), peer.stop()])
    expect([code, peer.components!.context.self.intent, messages.includes('leaving')]).toEqual([
      'UNAVAILABLE',
      'stopping',
      false,
    ])
  }))

test('check finds a replica that differs, a wrong count and a peer that is down', () =>
  scenario(3, {}, async (cluster) => {
    const admin = await cluster.admin()
    expect(await admin.check()).toEqual({ ok: true, faults: [], peers: 3, ranges: 3, keys: ROWS.length })
    const { primary, machines } = groupOf(cluster, 'k1200')
    const follower = cluster.processOf(machines[1]!)!.components!.replicas.get(primary.replica.id)!
    follower.range.table.put('rk1200', encodeRow(1, Buffer.from('v999')))
    expect((await admin.check()).faults).toEqual([expect.stringMatching(/replicas of range \w+ differ/)])
    follower.range.table.delete('rk1200')
    expect((await admin.check()).faults).toContainEqual(expect.stringMatching(/holds \d+ keys but counts/))
    cluster.crash(cluster.machines[2]!)
    expect((await admin.check()).faults).toContain(`peer ${cluster.machines[2]!.peer} does not answer`)
  }))

/** Crashes a joiner at the log line whose `field` names its new range, and finds that range's follower. */
async function crashJoinerAt(cluster: SimCluster, line: string, field: string) {
  const joiner = cluster.addMachine()
  let range = ''
  cluster.logListeners.push(({ message, fields }) => {
    if (message !== line || range) return
    range = fields[field] as string
    cluster.world.after(0, () => cluster.crash(joiner))
  })
  cluster.start(joiner)
  await cluster.world.sleep(15_000)
  const follower = cluster.running().find((machine) => cluster.processOf(machine)!.components!.replicas.get(range))!
  return { joiner, follower }
}

test('a peer cannot leave with a vote that a new range needs, though its replica owns no keys yet', () =>
  scenario(3, { replicas: 2, repairAfterMs: 600_000 }, async (cluster, db) => {
    const { joiner, follower } = await crashJoinerAt(cluster, 'handoff reserved', 'target')
    expect(await codeOf((await cluster.admin(follower)).leave())).toBe('UNAVAILABLE')
    await cluster.start(joiner).ready
    await expectRest(cluster)
    await expectRows(db)
  }))

test('a peer leaves in spite of its replica of a dead range that never got keys', () =>
  scenario(3, { replicas: 2, repairAfterMs: 600_000 }, async (cluster, db) => {
    const { follower } = await crashJoinerAt(cluster, 'handoff begun', 'target')
    expect(await codeOf((await cluster.admin(follower)).leave())).toBe('ok')
    await expectRows(db)
  }))

test('a peer that restarts without its majority starts, and warns that it cannot serve', () =>
  scenario(2, {}, async (cluster) => {
    const messages = logged(cluster)
    const warnings = () => messages.filter((message) => message.startsWith('a range has no primary yet')).length
    for (const machine of cluster.machines) cluster.crash(machine)
    await cluster.start(cluster.machines[0]!).ready
    expect(warnings()).toBe(1)
    await cluster.start(cluster.machines[1]!).ready
    expect(warnings()).toBe(1)
  }))

test('check waits for replicas that are allowed to lag for longer than a call', () =>
  scenario(3, { tunables: { deferredWorkMs: 400, callTimeoutMs: 400 } }, async (cluster) => {
    expect(await (await cluster.admin()).check()).toMatchObject({ ok: true })
  }))
