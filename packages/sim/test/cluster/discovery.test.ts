import { expect, test } from 'vitest'
import { type Machine, SimCluster } from '@rangewave/sim'
import { expectRest, expectRows, logged, ROWS } from './scenario.js'

/** Peers with `--discover`. Each hears the announcements of its own segment, and one that yields starts again. */
class Lan {
  readonly cluster: SimCluster
  private readonly segments = new Map<Machine, number>()

  constructor(seed: number) {
    this.cluster = new SimCluster(seed, { policy: 'auto' })
  }

  add(segment = 0): Machine {
    const machine = this.cluster.addMachine()
    const boot = machine.boot.bind(machine)
    const found = () =>
      this.cluster
        .running()
        .filter((other) => other !== machine && this.segments.get(other) === this.segments.get(machine))
        .map(({ peer, address }) => ({ peer, address }))
    machine.boot = (options) => ({ ...boot(options), discovery: { found, close: () => Promise.resolve() } })
    this.segments.set(machine, segment)
    this.start(machine)
    return machine
  }

  joinSegments(): void {
    for (const machine of this.segments.keys()) this.segments.set(machine, 0)
  }

  clusterIds(): string[] {
    return [...new Set(this.cluster.components().map(({ context }) => context.settings.cluster))]
  }

  clientAt({ address }: Machine) {
    return this.cluster.client({}, [{ address }])
  }

  start(machine: Machine, address = machine.address): void {
    void this.cluster.start(machine, { seeds: [] }, { address }).ended.then((ending) => {
      if (ending.reason !== 'failed' || !String(ending.error).includes('left its empty cluster')) return
      // It keeps its disk, and gets a new id, as it does from a new key.
      const { drive } = machine
      machine.wipe()
      machine.drive = drive
      this.start(machine)
    })
  }
}

function onLan(seed: number, script: (lan: Lan, sleep: (ms: number) => Promise<void>) => Promise<void>) {
  const lan = new Lan(seed)
  return lan.cluster.world.run(() => script(lan, (ms) => lan.cluster.world.sleep(ms)))
}

/** Two clusters that have yet to meet. Gives a machine of each. */
async function twoClusters(lan: Lan): Promise<[Machine, Machine]> {
  const [one, other] = [0, 1, 0, 1, 1].map((segment) => lan.add(segment))
  await lan.cluster.world.sleep(8000)
  expect(lan.clusterIds()).toHaveLength(2)
  return [one!, other!]
}

test.each([0, 700, 1900, 2100])('peers that start %i ms apart found one cluster between them', (apartMs) =>
  onLan(apartMs, async (lan, sleep) => {
    const messages = logged(lan.cluster)
    for (let count = 0; count < 3; count++) await sleep(apartMs).then(() => lan.add())
    await sleep(6000)
    expect(messages.filter((message) => message.includes('starts one'))).toHaveLength(1)
    expect((await (await lan.cluster.client()).status()).peers).toHaveLength(3)
  }),
)

test.each([0, 1, undefined])('an empty cluster yields when it meets another (rows in: %s)', (full) =>
  onLan(1, async (lan, sleep) => {
    const machines = await twoClusters(lan)
    let [stays] = lan.clusterIds().sort()
    if (full !== undefined) {
      const db = await lan.clientAt(machines[full]!)
      await db.putMany(ROWS)
      stays = (await db.status()).cluster.id
    }
    lan.joinSegments()
    await sleep(15_000)
    expect(lan.clusterIds()).toEqual([stays])
    await expectRest(lan.cluster)
    const db = await lan.cluster.client()
    expect((await db.status()).peers).toHaveLength(5)
    await expectRows(db, full === undefined ? [] : ROWS)
  }),
)

test('two clusters with data stay apart, and both warn', () =>
  onLan(1, async (lan, sleep) => {
    const clients = await Promise.all((await twoClusters(lan)).map((machine) => lan.clientAt(machine)))
    for (const [index, db] of clients.entries()) await db.put('own', String(index))
    lan.joinSegments()
    await sleep(10_000)
    for (const [index, db] of clients.entries()) {
      expect((await db.status()).warnings).toEqual([expect.stringContaining('stay apart')])
      expect(await db.get('own')).toBe(String(index))
    }
  }))

test('a cluster that has revoked a token does not yield, so the token stays revoked', () =>
  onLan(1, async (lan, sleep) => {
    const machines = await twoClusters(lan)
    const higher = lan.clusterIds().sort()[1]
    for (const machine of machines) {
      const { id } = (await (await lan.clientAt(machine)).status()).cluster
      if (id === higher) await (await lan.cluster.admin(machine)).revoke('leaked')
    }
    lan.joinSegments()
    await sleep(15_000)
    expect(lan.cluster.components().map(({ context }) => context.cluster.admin.revoked)).toEqual(
      Array(5).fill(['leaked']),
    )
  }))

test('a row that is written as its cluster is told to yield is not dropped', () =>
  onLan(1, async (lan, sleep) => {
    const [full, empty] = await twoClusters(lan)
    await (await lan.clientAt(full)).putMany(ROWS)
    const db = await lan.clientAt(empty)
    const { id } = (await db.status()).cluster
    await db.get('late')
    let written: Promise<unknown> | undefined
    for (const { server } of lan.cluster.components()) {
      const { admit } = server
      server.admit = (request, channel) => {
        if (request.method === 'yield') written ??= db.put('late', 'kept')
        return admit?.(request, channel)
      }
    }
    lan.joinSegments()
    await sleep(10_000)
    expect(await written).toBeDefined()
    expect(lan.clusterIds()).toContain(id)
    expect(await db.get('late')).toBe('kept')
  }))

test('a joiner whose cluster vanishes before it has a replica joins another', () =>
  onLan(1, async (lan, sleep) => {
    const [doomed, other] = [lan.add(0), lan.add(1)]
    await sleep(4000)
    const { id } = (await (await lan.clientAt(other)).status()).cluster
    lan.cluster.logListeners.push(({ message }) => message === 'discovered a cluster' && lan.cluster.crash(doomed))
    lan.add(0)
    await sleep(4000)
    expect(lan.clusterIds()).toHaveLength(2)
    lan.joinSegments()
    await sleep(10_000)
    expect(lan.clusterIds()).toEqual([id])
  }))

test('members find each other again after every address has changed', () =>
  onLan(1, async (lan, sleep) => {
    const machines = [lan.add(), lan.add(), lan.add()]
    await sleep(6000)
    await (await lan.cluster.client()).putMany(ROWS)
    for (const machine of machines) lan.cluster.crash(machine)
    for (const machine of machines) lan.start(machine, `${machine.address}-new`)
    await sleep(15_000)
    await expectRows(await lan.cluster.client())
  }))
