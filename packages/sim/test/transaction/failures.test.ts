import {
  ABSENT,
  COMMIT,
  DECIDE,
  KEY_BYTES_MAX,
  keyAfter,
  keyBytes,
  packRwSet,
  packMutations,
  packPairs,
  PREPARE,
  unpackPairs,
  VALIDATE,
  WRITE,
} from '@rangewave/protocol'
import { expect, test } from 'vitest'
import { awaitRest, type SimCluster } from '../../src/index.js'
import { code, contentsOf, killedBefore, onSpread, openCommits, ownerOf, puts, tampered } from './spread.js'

/** Has the range of `a` give its right neighbour everything from `goal` on. */
function giveRight(cluster: SimCluster, goal: string) {
  const { components, primary } = ownerOf(cluster, 'a')
  const target = ownerOf(cluster, primary.state.hi).primary.replica.describe()
  return components.handoffs
    .handoffSourceOf(primary)
    .handOff({ target, side: 'right', goal, reason: 'nix' }, { pace: () => 0 })
}

test.each([1, 2, 3])('a client killed in mid-commit blocks its keys for under 5 s (seed %i)', (seed) =>
  onSpread(
    async (db, cluster) => {
      await killedBefore(cluster, 'decide', (victim) => victim.batch(puts(['a', 'm', 'z'], 'lost')))
      const killedMs = cluster.world.nowMs
      await Promise.all([db.put('z', 'after'), db.get('m'), db.get('a')])
      expect(cluster.world.nowMs - killedMs).toBeGreaterThan(1000)
      expect(cluster.world.nowMs - killedMs).toBeLessThan(5000)
      expect(await contentsOf(db)).toEqual({ z: 'after' })
    },
    { seed },
  ),
)

test('a live client may take far longer than that', () =>
  onSpread(async (db, cluster) => {
    let decisions = 0
    const slow = await tampered(cluster, async ({ method, send }) => {
      if (method === 'decide' && decisions++ === 0) await cluster.world.sleep(8000)
      return send()
    })
    await slow.db.batch(puts(['a', 'z'], '1'))
    expect([decisions, await contentsOf(db)]).toEqual([1, { a: '1', z: '1' }])
  }))

test('a client that was given up for dead cannot commit late, and starts over', () =>
  onSpread(async (db, cluster) => {
    let decisions = 0
    const stalled = await tampered(cluster, async ({ method, send }) => {
      if (method === 'keepAlive') return {}
      if (method === 'decide' && decisions++ === 0) await db.put('z', 'first')
      return send()
    })
    const batch = stalled.db.batch([...puts(['a'], '1'), { type: 'put', key: 'z', value: '1', ifAbsent: true }])
    await expect(batch).rejects.toMatchObject(code('CONDITION_FAILED'))
    expect(await contentsOf(db)).toEqual({ z: 'first' })
  }))

test.each([120_000, 500])('late duplicates revive nothing (retry records kept for %i ms)', (retryKeepMs) =>
  onSpread(
    async (db, cluster) => {
      const sent: (() => Promise<unknown>)[] = []
      const echoing = await tampered(cluster, ({ send }) => (sent.push(send), send()))
      await echoing.db.batch(puts(['a', 'z'], 'old'))
      await db.batch(puts(['a', 'z'], 'new'))
      await cluster.world.sleep(5000)
      for (const send of sent) await send()
      expect(openCommits(cluster)).toEqual([])
      expect(await contentsOf(db)).toEqual({ a: 'new', z: 'new' })
    },
    { tunables: { retryKeepMs } },
  ),
)

test.each([
  [120_000, 'committed'],
  [500, 'OUTCOME_UNKNOWN'],
])('a client that asks after the record has gone is not told of an abort (%i ms: %s)', (retryKeepMs, told) =>
  onSpread(
    async (db, cluster) => {
      const late = await tampered(cluster, async ({ method, send, call }) => {
        if (method !== 'decide') return send()
        await send()
        call.inDoubt = true
        await cluster.world.sleep(5000)
        expect(openCommits(cluster)).toEqual([])
        return send()
      })
      const outcome = late.db.batch(puts(['a', 'z'], '1').map((put) => ({ ...put, ifAbsent: true })))
      expect(await outcome.then(() => 'committed').catch(({ code }) => code)).toBe(told)
      expect(await contentsOf(db)).toEqual({ a: '1', z: '1' })
    },
    { tunables: { retryKeepMs } },
  ),
)

test('prepared writes, span locks and the decision move in bounded pieces', () =>
  onSpread(
    async (db, cluster) => {
      const keys = Array.from({ length: 40 }, (_, index) => `a${10 + index}`)
      const { primary } = ownerOf(cluster, 'a')
      const pieceBytes: number[] = []
      cluster.logListeners.push(({ message }) => {
        const piece = message === 'handoff released' && primary.replica.range.readOutbox()
        if (piece) pieceBytes.push(piece.commits.parts.flatMap(({ rwSet }) => unpackPairs(rwSet.writes)).length * 200)
      })
      const mover = await tampered(cluster, async ({ method, send }) => {
        if (method !== 'decide') return send()
        expect(await giveRight(cluster, '1')).toBe(true)
        expect(primary.replica.range.commits.hasLocks).toBe(false)
        await expect(db.put('a5x', 'phantom', { timeout: 200 })).rejects.toMatchObject(code('UNAVAILABLE'))
        return send()
      })
      await mover.db.transaction(async (tx) => {
        await tx.range({ prefix: 'a' }).next()
        for (const key of [...keys, 'z']) tx.put(key, 'x'.repeat(200))
      })
      expect(pieceBytes.length).toBeGreaterThanOrEqual(8)
      expect(Math.max(...pieceBytes)).toBeLessThanOrEqual(1000)
      expect(Object.keys(await contentsOf(db))).toEqual([...keys, 'z'])
      expect(await awaitRest(cluster)).toEqual([])
    },
    { tunables: { pieceBytesMax: 1000 } },
  ))

test('a boundary that walks through its keys does not hold a batch up', () =>
  onSpread(
    async (db, cluster) => {
      const keys = Array.from({ length: 100 }, (_, index) => `a${100 + index}`)
      await db.putMany(puts(keys, '0'))
      let moved = false
      const moving = giveRight(cluster, 'a').then((reached) => (moved = reached))
      await db.batch(puts(keys, '1'))
      expect(moved).toBe(false)
      expect(await moving).toBe(true)
      expect(Object.values(await contentsOf(db))).toEqual(keys.map(() => '1'))
    },
    { tunables: { pieceBytesMax: 25 } },
  ))

test('recover keeps a commit whole that was decided and not yet resolved', () =>
  onSpread(
    async (db, cluster) => {
      const { primary, machine } = ownerOf(cluster, 'z')
      const other = cluster.running().find((each) => each !== machine && each !== ownerOf(cluster, 'a').machine)!
      const unlucky = await tampered(cluster, async ({ method, send }) => {
        if (method !== 'decide') return send()
        await cluster.world.sleep(50)
        // The decision reaches the log of the range of `a`, and both ranges lose their majority before a part is resolved.
        cluster.crash(machine)
        const reply = await send()
        cluster.crash(other)
        return reply
      })
      await unlucky.db.batch(puts(['a', 'z'], '1'))
      expect(primary.replica.range.commits.hasLocks).toBe(true)
      await cluster.world.sleep(5000)
      const admin = await cluster.admin()
      await admin.recover(await admin.planRecovery())
      expect(await contentsOf(db)).toEqual({ a: '1', z: '1' })
    },
    { peers: 3 },
  ))

test('a peer refuses malformed commits before its log', () =>
  onSpread(
    async (db, cluster) => {
      const { router } = (await cluster.session()).session
      const ticket = { client: 'c', slot: 0, sequence: 1, stampMs: 1 }
      const write = (key: string, bytes = 0) => ({ key, value: Buffer.alloc(bytes) })
      const rwSet = (more: object) => packRwSet({ writes: [write('a')], reads: [], spans: [], ...more })
      const id = '0123456789abcdef'
      const part = { id, anchor: 'a', lo: 'a', hi: 'a\0', rwSet: rwSet({}) }
      const prepare = (more: object) => [PREPARE, { ...ticket, barrier: false, part: { ...part, ...more } }]
      const commit = (packed: object) => [COMMIT, { ...ticket, rwSet: packed }]
      const malformed = [
        commit({ ...rwSet({}), reads: Buffer.from([0, 9]) }),
        commit(rwSet({ writes: [] })),
        commit(rwSet({ writes: [write('b'), write('a')] })),
        commit(rwSet({ reads: [{ key: 'a', ifVersion: 1 }] })),
        commit(rwSet({ reads: [{ key: 'b' }] })),
        commit(rwSet({ spans: [{ lo: 'c', hi: 'b' }] })),
        commit(rwSet({ spans: [{ lo: 'b', hi: '\u{1f600}' }] })),
        prepare({ id: '../x' }),
        prepare({ anchor: 'b' }),
        prepare({ hi: 'a' }),
        [DECIDE, { ...ticket, id, anchor: 'a', parts: [{ lo: 'b', hi: 'a' }] }],
        [DECIDE, { ...ticket, slot: 999, id, anchor: 'a', parts: [] }],
        [VALIDATE, { rwSet: rwSet({}) }],
      ]
      const long = (index: number) => `${1000 + index}`.padEnd(4000)
      const parts = Array.from({ length: 300 }, (_, index) => ({ lo: long(index), hi: long(index + 1) }))
      const tooLarge = [
        [DECIDE, { ...ticket, id, anchor: 'a', parts }],
        commit(rwSet({ writes: [...'abcdefghi'].map((key) => write(key, 2 ** 20)) })),
        commit(rwSet({ writes: Array.from({ length: 10_001 }, (_, index) => write(`a${10_000 + index}`)) })),
      ]
      const send = ([method, input]: unknown[]) =>
        router.toKey(method as never, { key: 'a' }, input, router.within(5000))
      const { state } = ownerOf(cluster, 'a').primary
      const { applied } = state
      for (const request of malformed) await expect(send(request)).rejects.toMatchObject(code('INVALID_ARGUMENT'))
      for (const request of tooLarge) await expect(send(request)).rejects.toMatchObject(code('TOO_LARGE'))
      expect([state.applied, await db.count()]).toEqual([applied, 0])
    },
    { peers: 1 },
  ))

test('a delete that carries a value is refused, since no limit would count it', () =>
  onSpread(
    async (db, cluster) => {
      const { router, ports } = (await cluster.session()).session
      const [header] = unpackPairs(packMutations([{ key: 'a', value: undefined }])).map(([, row]) => row)
      const padded = packPairs([['a', Buffer.concat([header!, Buffer.alloc(1)])]])
      const ticket = { client: 'c', slot: 0, sequence: 1, stampMs: ports.clock.now() }
      const rwSet = { writes: padded, reads: Buffer.alloc(0), spans: [] }
      const sends = [
        () => router.toKey(WRITE, { key: 'a' }, { ...ticket, mutations: padded }, router.within(5000)),
        () => router.toKey(COMMIT, { key: 'a' }, { ...ticket, rwSet }, router.within(5000)),
      ]
      await db.put('a', 'kept')
      for (const send of sends) await expect(send()).rejects.toMatchObject(code('INVALID_ARGUMENT'))
      expect(await db.get('a')).toBe('kept')
    },
    { peers: 1 },
  ))

test('a handoff stops short of a key with more commits than a piece can carry, and passes once they end', () =>
  onSpread(
    async (db, cluster) => {
      const { router, ports } = (await cluster.session()).session
      const key = 'a'.padEnd(KEY_BYTES_MAX, '\xff')
      const rwSet = packRwSet({ writes: [], reads: [{ key, value: undefined, ifVersion: ABSENT }], spans: [] })
      const prepare = (_: unknown, index: number) => {
        const ticket = { client: `c${index}`, slot: 0, sequence: 1, stampMs: ports.clock.now() }
        const part = { id: `${index}`.padStart(16, '0'), anchor: key, lo: key, hi: keyAfter(key), rwSet }
        return router.toKey(PREPARE, { key }, { ...ticket, part, barrier: false }, router.within(5000))
      }
      await Promise.all(Array.from({ length: 480 }, prepare))
      expect(await Promise.race([giveRight(cluster, '1'), cluster.world.sleep(10_000)])).toBe(false)
      await db.put(keyBytes(key), 'free')
      await cluster.world.sleep(1000)
      expect(await giveRight(cluster, '1')).toBe(true)
      expect(await db.get(keyBytes(key))).toBe('free')
    },
    { peers: 2, replicas: 1 },
  ))
