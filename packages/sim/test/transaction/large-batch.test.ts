import { COMMIT, LEVEL_2, packRwSet, REFUSED } from '@rangewave/protocol'
import { expect, test, vi } from 'vitest'
import { awaitRest, collect, type SimCluster } from '../../src/index.js'
import { code, contentsOf, LETTERS, onSpread, openCommits, ownerOf, puts, tampered } from './spread.js'

const MiB = 2 ** 20
const SMALL_PARTS = { tunables: { partKeysMax: 10, pieceBytesMax: 500 } }

const keysUnder = (prefix: string, length: number) =>
  Array.from({ length }, (_, index) => `${prefix}${100_000 + index}`)

/** Resolves when a primary has applied one part of a large commit. */
const firstStep = (cluster: SimCluster) =>
  new Promise<void>((resolve) => {
    cluster.logListeners.push(({ message }) => message === 'applied one part of a large commit' && resolve())
  })

test('a batch takes 100,000 keys, and no more', () =>
  onSpread(
    async (db) => {
      const keys = Array.from({ length: 100_001 }, (_, index) => `${LETTERS[index % 26]}${index}`)
      await expect(db.batch(puts(keys, ''))).rejects.toMatchObject(code('TOO_LARGE'))
      await db.batch(puts(keys.slice(1), ''))
      expect(await db.count()).toBe(100_000)
    },
    { peers: 2, replicas: 1 },
  ))

test('64 MiB in one range, on narrow links, goes in parts and holds up no other key', () =>
  onSpread(
    async (db, cluster) => {
      const { world } = cluster
      const freeMs = new Map<string, number>()
      let frameBytesMax = 0
      world.network.settings.onFrame = (from, to, _, { length }) => {
        const link = `${from.name} ${to.name}`
        frameBytesMax = Math.max(frameBytesMax, length)
        freeMs.set(link, Math.max(freeMs.get(link) ?? 0, world.nowMs) + length / (125 * 50))
        return freeMs.get(link)! - world.nowMs
      }
      const { primary } = ownerOf(cluster, 'a')
      const batch = puts(keysUnder('a', 1024), 'x'.repeat(64 * 1024 - 7))
      await expect(db.batch([...batch, ...puts(['b'], '')])).rejects.toMatchObject(code('TOO_LARGE'))
      const other = await cluster.client()
      let busy = true
      const bystander = async () => {
        for (; busy; await world.sleep(100)) {
          await other.put('a100500/between', '', { timeout: 1000 })
          await other.batch(puts(['a100600/between', 'z'], ''), { timeout: 1000 })
        }
      }
      const large = async () => {
        const startMs = world.nowMs
        await db.batch(batch)
        expect(world.nowMs - startMs).toBeGreaterThan(10_000)
        expect(await db.count({ prefix: 'a', timeout: 500 })).toBe(1026)
        busy = false
      }
      await Promise.all([bystander(), large()])
      expect(primary.signal.aborted).toBe(false)
      expect(frameBytesMax).toBeLessThan(MiB)
    },
    { peers: 3 },
  ))

test('a timeout that the call names is not extended, and the batch then leaves nothing', () =>
  onSpread(async (db, cluster) => {
    const batch = db.batch(puts(keysUnder('a', 30_000), ''), { timeout: 30 })
    await expect(batch).rejects.toThrow(/nothing was changed|was not sent/)
    await cluster.world.sleep(1000)
    expect([await db.count(), openCommits(cluster)]).toEqual([0, []])
  }))

test('no replica applies more than a part in one tick, even when it catches up', () =>
  onSpread(
    async (db, cluster) => {
      const { primary, machine } = ownerOf(cluster, 'a')
      const follower = cluster.running().find((each) => each !== machine)!
      const replicas = cluster.components().flatMap(({ replicas }) => replicas.get(primary.replica.id) ?? [])
      const ticks = replicas.map((replica) => {
        const counts = [0]
        const notifyAll = replica.changed.notifyAll.bind(replica.changed)
        vi.spyOn(replica.changed, 'notifyAll').mockImplementation(() => (counts.push(replica.state.keys), notifyAll()))
        return counts
      })
      follower.stall(1000)
      await db.batch(puts(keysUnder('a', 200), ''))
      await cluster.world.sleep(3000)
      for (const counts of ticks) {
        expect(counts.at(-1)).toBe(200)
        expect(Math.max(...counts.map((count, index) => count - (counts[index - 1] ?? 0)))).toBe(10)
      }
    },
    { peers: 3, ...SMALL_PARTS },
  ))

test.each(['failover', 'restart of all', 'handoff'])(
  'a batch that is partly applied stays whole through a %s',
  (event) =>
    onSpread(async (db, cluster) => {
      const keys = keysUnder('a', 300)
      const { components, primary, machine } = ownerOf(cluster, 'a')
      const stepped = firstStep(cluster)
      await db.batch(puts(keys, 'new'))
      await stepped
      expect(primary.state.keys).toBeLessThan(keys.length)
      let moving: Promise<unknown> | undefined
      if (event === 'handoff') {
        const target = ownerOf(cluster, primary.state.hi).primary.replica.describe()
        const plan = { target, side: 'right', goal: 'a', reason: 'nix' } as const
        moving = components.handoffs.handoffSourceOf(primary).handOff(plan, { pace: () => 0 })
      } else {
        const stopped = event === 'failover' ? [machine] : cluster.running()
        for (const each of stopped) cluster.crash(each)
        await cluster.world.sleep(2500)
        for (const each of stopped) cluster.start(each)
      }
      expect(await Promise.all(keys.map((key) => db.get(key)))).toEqual(keys.map(() => 'new'))
      await moving
      expect(await awaitRest(cluster)).toEqual([])
    }, SMALL_PARTS),
)

test('a condition that fails in the last part undoes them all', () =>
  onSpread(async (db, cluster) => {
    await db.put('a2', 'old')
    const batch = db.batch([...puts(keysUnder('a', 100), ''), { type: 'del', key: 'a2', ifAbsent: true }])
    await expect(batch).rejects.toMatchObject(code('CONDITION_FAILED'))
    await cluster.world.sleep(500)
    expect([await contentsOf(db), openCommits(cluster)]).toEqual([{ a2: 'old' }, []])
  }, SMALL_PARTS))

test('a transaction that reads and writes more than a request holds is checked in every part', () =>
  onSpread(
    async (db) => {
      const keys = keysUnder('a', 12_000)
      await db.putMany(puts(keys, '1'))
      let runs = 0
      await db.transaction(async (tx) => {
        const rows = await collect(tx.range({ prefix: 'a' }))
        if (runs++ === 0) await db.put('a111500/phantom', '1')
        for (const { key } of rows) tx.put(key, `${rows.length}`)
      })
      const values = await db.transaction(async (tx) => (await collect(tx.range())).map(({ value }) => value))
      expect([values.length, new Set(values)]).toEqual([12_001, new Set(['12001'])])
    },
    { peers: 1 },
  ))

test('large batches wait for room in a range, one behind another', () =>
  onSpread(
    async (db, cluster) => {
      const { commits } = ownerOf(cluster, 'a').primary.replica.range
      let atOnce = 0
      const watched = await tampered(cluster, ({ send }) => {
        atOnce = Math.max(atOnce, new Set(commits.held().map(({ id }) => id)).size)
        return send()
      })
      await Promise.all([...'abc'].map((prefix) => watched.db.batch(puts(keysUnder(prefix, 9), 'x'.repeat(MiB)))))
      expect([atOnce, await db.count()]).toEqual([1, 27])
    },
    { peers: 1, tunables: { pendingBytesMax: 4 * MiB } },
  ))

test('a client that sends a large commit whole is told to send parts', () =>
  onSpread(
    async (db, cluster) => {
      const { router, ports } = (await cluster.session()).session
      const writes = [...'abc'].map((key) => ({ key, value: Buffer.alloc(MiB) }))
      const rwSet = packRwSet({ writes, reads: [], spans: [] })
      const commit = { client: 'c', slot: 0, sequence: 1, stampMs: ports.clock.now(), rwSet }
      expect((await router.toKey(COMMIT, { key: 'a' }, commit, router.within(5000))).result).toBe(REFUSED)
      expect(await db.count()).toBe(0)
    },
    { peers: 1 },
  ))

test('below level 2 the first limits hold, and a commit is applied by the first commands', () =>
  onSpread(async (db, cluster) => {
    for (const { context } of cluster.components())
      vi.spyOn(context.cluster, 'level', 'get').mockReturnValue(LEVEL_2 - 1)
    const submit = vi.spyOn(ownerOf(cluster, 'a').primary, 'submit')
    const keys = keysUnder('a', 10_001)
    await expect(db.batch(puts([...keys.slice(1), 'z'], ''))).rejects.toThrow('until every peer is upgraded')
    await db.batch(puts(keys.slice(1), ''))
    expect(await db.count()).toBe(10_000)
    const types = submit.mock.calls.map(([{ type }]) => type)
    expect(types).toContain('decide')
    expect(types.filter((type) => type === 'decideOnly' || type === 'resolvePart')).toEqual([])
  }))
