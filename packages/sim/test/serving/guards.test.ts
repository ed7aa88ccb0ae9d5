import { type Channel, FRAME_BYTES_MAX, packMutations, SCAN, WRITE } from '@rangewave/protocol'
import type { Machine, SimCluster } from '@rangewave/sim'
import { expect, test } from 'vitest'
import { expectRows, groupOf, scenario } from '../cluster/scenario.js'
import { METHODS, tally, visit } from './front-door.js'

const KEY = { key: 'k1000' }
const WHOLE_RANGE = SCAN.input.encode({ end: 'z', limit: 1000, keysOnly: false })

function times(count: number, ask: () => Promise<string>) {
  return Promise.all(Array.from({ length: count }, ask)).then(tally)
}

/** The peer's end of the channel that a visitor opened. */
function peerEndOf(channel: Channel) {
  return (channel as Channel & { accepted: Channel }).accepted
}

async function visitOwner(cluster: SimCluster) {
  const [owner] = groupOf(cluster, KEY.key).machines as [Machine]
  return { owner, ...(await visit(cluster, owner, 'read')) }
}

test('a token is refused every request above its role, at the owner and on the way there', () =>
  scenario(2, {}, async (cluster, db) => {
    const refusedTo = { read: ['write', 'peer'], write: ['peer'] }
    for (const role of ['read', 'write'] as const) {
      // Only a peer with `--discover` serves these two.
      const served = METHODS.filter(({ name }) => name !== 'summary' && name !== 'yield')
      const above = served.filter((method) => method.protocol !== 'data' || refusedTo[role].includes(method.role))
      const names = ['raft', 'leave', 'recover', ...(role === 'read' ? ['write', 'commit', 'prepare', 'decide'] : [])]
      expect(above.map(({ name }) => name)).toEqual(expect.arrayContaining(names))
      for (const machine of cluster.machines) {
        for (const { name, protocol } of above) {
          const { ask } = await visit(cluster, machine, role, protocol)
          expect([name, await ask(name, undefined, KEY)]).toEqual([name, 'UNAUTHORIZED'])
        }
      }
    }
    await expectRows(db)
  }))

test("the data protocol answers no other protocol's requests", () =>
  scenario(1, {}, async (cluster) => {
    const { ask } = await visit(cluster, cluster.machines[0]!, 'peer')
    expect(await ask('check')).toBe('INVALID_ARGUMENT')
  }))

test("requests beyond a channel's bound, or the peer's, are OVERLOADED until there is room", () =>
  scenario(3, { tunables: { channelRequestsMax: 10, peerRequestsMax: 25 } }, async (cluster) => {
    const visitors = []
    while (visitors.length < 4) visitors.push(await visitOwner(cluster))
    const { owner, ask } = visitors[0]!
    // Reads wait for the followers, and so overlap.
    for (const follower of cluster.machines) cluster.world.network.delay(follower, owner, 100)
    expect(await times(30, () => ask('get', undefined, KEY))).toEqual({ ok: 10, OVERLOADED: 20 })
    const all = visitors.flatMap(({ ask }) => Array.from({ length: 10 }, () => ask('get', undefined, KEY)))
    const { ok, OVERLOADED } = tally(await Promise.all(all))
    expect([ok! <= 25, ok! + OVERLOADED!]).toEqual([true, 40])
    expect(await ask('get', undefined, KEY)).toBe('ok')
  }))

test('open scans are bounded', () =>
  scenario(1, {}, async (cluster) => {
    const { ask } = await visitOwner(cluster)
    expect(await times(200, () => ask('scan', WHOLE_RANGE, KEY))).toEqual({ ok: 128, OVERLOADED: 72 })
    expect(await ask('scan', WHOLE_RANGE, KEY)).toBe('ok')
  }))

test('a slow reader gets OVERLOADED in place of rows, and is dropped if it asks on', () =>
  scenario(1, { tunables: { backlogBytesMax: 20_000 } }, async (cluster) => {
    const { owner, machine, channel, ask } = await visitOwner(cluster)
    cluster.world.network.delay(owner, machine, 1000)
    expect(await times(10, () => ask('scan', WHOLE_RANGE, KEY))).toEqual({ ok: 3, OVERLOADED: 7 })
    const flood = times(2000, () => ask('get', undefined, KEY))
    await cluster.world.sleep(500)
    expect(peerEndOf(channel).backlogBytes).toBe(0)
    expect((await flood).closed).toBeGreaterThan(0)
  }))

test('a vanished reader is dropped with its replies, and one that reads slowly is kept', () =>
  scenario(1, {}, async (cluster) => {
    const [gone, slow] = [await visitOwner(cluster), await visitOwner(cluster)]
    const { world, tunables } = cluster
    world.network.cut([gone.owner], [gone.machine])
    world.network.delay(slow.owner, slow.machine, 2 * tunables.pingMs)
    const outcomes = [gone.ask('scan', WHOLE_RANGE, KEY)]
    await world.sleep(tunables.pingMs)
    expect(peerEndOf(gone.channel).backlogBytes).toBeGreaterThan(0)
    for (let turn = 0; turn < 10; turn++) {
      outcomes.push(slow.ask('scan', WHOLE_RANGE, KEY))
      await world.sleep(tunables.pingMs)
    }
    expect(peerEndOf(gone.channel).backlogBytes).toBe(0)
    world.network.heal()
    expect(await Promise.all(outcomes)).toEqual(['closed', ...Array(10).fill('ok')])
  }))

test("a request too large to pass on is refused, and does not break the peers' channel", () =>
  scenario(2, { replicas: 1 }, async (cluster) => {
    const [owner] = groupOf(cluster, KEY.key).machines
    const { ask } = await visit(
      cluster,
      cluster.machines.find((machine) => machine !== owner)!,
      'read',
    )
    // Unknown fields, which a decoder skips.
    const padded = Buffer.alloc(FRAME_BYTES_MAX - 32, Buffer.of(8 * 15, 1))
    const outcomes = [ask('get', undefined, KEY), ask('get', padded, KEY), ask('get', undefined, KEY)]
    expect(await Promise.all(outcomes)).toEqual(['ok', 'TOO_LARGE', 'ok'])
  }))

test("a peer that passes on another's OVERLOADED does not count itself as overloaded", () =>
  scenario(2, { replicas: 1 }, async (cluster) => {
    const [owner] = groupOf(cluster, KEY.key).machines as [Machine]
    const entry = cluster.machines.find((machine) => machine !== owner)!
    const [atOwner, atEntry] = [owner, entry].map((machine) => cluster.processOf(machine)!.components!)
    Object.assign(atOwner!.context, { tunables: { ...atOwner!.context.tunables, peerRequestsMax: 0 } })
    const { ask } = await visit(cluster, entry, 'read')
    expect(await ask('get', undefined, KEY)).toBe('OVERLOADED')
    expect([atOwner!.server.overloadedMs > 0, atEntry!.server.overloadedMs > 0]).toEqual([true, false])
  }))

test('a request with no time left casts no suspicion on the peer that it was for', () =>
  scenario(2, { replicas: 1 }, async (cluster) => {
    const [owner] = groupOf(cluster, KEY.key).machines
    const entry = cluster.machines.find((machine) => machine !== owner)!
    const { ask } = await visit(cluster, entry, 'read')
    cluster.world.network.delay(owner!, entry, 50)
    expect(await ask('get', undefined, { ...KEY, timeoutMs: 5 })).not.toBe('ok')
    expect(await ask('get', undefined, KEY)).toBe('ok')
  }))

test('retry records with the latest stamps that a peer accepts do not shut other writers out', () =>
  scenario(1, { tunables: { retryClientsMax: 1 } }, async (cluster, db) => {
    const { ask } = await visit(cluster, cluster.machines[0]!, 'write')
    const mutations = packMutations([{ ...KEY, value: Buffer.from('late') }])
    const write = (client: string, stampMs: number) =>
      ask('write', WRITE.input.encode({ client, slot: 0, sequence: 1, stampMs, mutations }), KEY)
    let latestMs = 0
    for (let step = 2 ** 53; step >= 1; step /= 2)
      if ((await write(`c${step}`, latestMs + step)) === 'ok') latestMs += step
    expect(await write('last', latestMs)).toBe('ok')
    await cluster.world.sleep(5000)
    expect(groupOf(cluster, KEY.key).primary.state.horizonMs).toBe(latestMs)
    await db.put(KEY.key, 'after')
    expect(await db.get(KEY.key)).toBe('after')
  }))
