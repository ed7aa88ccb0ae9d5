import { backUp, type Client } from '@rangewave/client'
import { sum, TAKE_TURN } from '@rangewave/protocol'
import { expect, test } from 'vitest'
import { collect, type SimCluster } from '../../src/index.js'
import { contentsOf, onSpread, puts, tampered } from './spread.js'

const increment = (db: Client, keys: string[], options = {}) =>
  db.transaction(async (tx) => {
    await Promise.all(keys.map(async (key) => tx.put(key, `${Number((await tx.get(key)) ?? 0) + 1}`)))
  }, options)

const clientsOf = (cluster: SimCluster, length: number) => Promise.all(Array.from({ length }, () => cluster.client()))

/** Each client works in a loop for a while. Any failure fails the test. */
async function race(
  { world }: SimCluster,
  clients: Client[],
  work: (db: Client, index: number) => Promise<unknown>,
  durationMs = 2000,
) {
  const startMs = world.nowMs
  const counts = await Promise.all(
    clients.map(async (db, index) => {
      let count = 0
      for (; world.nowMs - startMs < durationMs; count++) await work(db, index)
      return count
    }),
  )
  return { counts, rate: sum(counts) / (world.nowMs - startMs) }
}

test.each([
  ['two ranges', ['a', 'z'], 32],
  ['two ranges', ['a', 'z'], 1],
  ['one range', ['a1', 'a2'], 32],
])('32 workers on two keys in %s (%j, %i clients) take turns, at half the speed of one or more', (_, keys, count) =>
  onSpread(async (db, cluster) => {
    const clients = await clientsOf(cluster, count)
    const workers = Array.from({ length: 32 }, (_, index) => clients[index % count]!)
    const alone = await race(cluster, [db], (each) => increment(each, keys))
    const crowd = await race(cluster, workers, (each) => increment(each, keys))
    expect(crowd.rate).toBeGreaterThan(alone.rate / 2)
    expect(Math.max(...crowd.counts) - Math.min(...crowd.counts)).toBeLessThanOrEqual(3)
    const total = `${sum([...alone.counts, ...crowd.counts])}`
    expect(Object.values(await contentsOf(db))).toEqual([total, total])
  }),
)

test('transactions whose keys only overlap all get their turns', () =>
  onSpread(async (_, cluster) => {
    const keySets = [['a', 'm'], ['m', 'z'], ['a', 'z'], ['z'], ['a', 'm', 'z']]
    const { counts } = await race(
      cluster,
      await clientsOf(cluster, 20),
      (db, index) => increment(db, [`0/own/${index}`, ...keySets[index % keySets.length]!]),
      6000,
    )
    expect(Math.min(...counts)).toBeGreaterThan(3)
  }))

test('transactions that add to a span that they read take turns too', () =>
  onSpread(async (db, cluster) => {
    const { counts } = await race(cluster, await clientsOf(cluster, 16), (each) =>
      each.transaction(async (tx) => tx.put(`a/${(await collect(tx.range({ prefix: 'a/' }))).length}`, '')),
    )
    expect(Math.max(...counts) - Math.min(...counts)).toBeLessThanOrEqual(3)
    expect(await db.count()).toBe(sum(counts))
  }))

/** A transaction that loses its first run on `a`, and then calls `withTurn`. */
function secondRun(db: Client, rival: Client, withTurn: () => Promise<unknown>) {
  let runs = 0
  return db.transaction(async (tx) => {
    tx.put('a', `${await tx.get('a')}`)
    await (runs++ === 0 ? rival.put('a', '10') : withTurn())
  })
}

test('a dead client holds its turn for no longer than its locks, and holds up no plain write or last try', () =>
  onSpread(async (db, cluster) => {
    const victim = await tampered(cluster, ({ send }) => send())
    await new Promise<void>((died) => {
      void secondRun(victim.db, db, () => new Promise(() => (victim.machine.crash(), died())))
    })
    const diedMs = cluster.world.nowMs
    await db.batch(puts(['a'], '20'), { timeout: 200 })
    await increment(db, ['a'], { timeout: 200, retries: 0 })
    await increment(db, ['a'])
    expect(cluster.world.nowMs - diedMs).toBeGreaterThan(1000)
    expect(cluster.world.nowMs - diedMs).toBeLessThan(3000)
    expect(await db.get('a')).toBe('22')
  }))

/** Resolves once a transaction has the turn on `a`. It keeps the turn until it lapses, and writes nothing. */
function holdTurn(db: Client) {
  return new Promise<void>((held) => {
    secondRun(db, db, () => new Promise(() => held())).catch(() => undefined)
  })
}

test.each([0, 250, 400, 700])('a turn that outlasts the timeout does not fail a callback of %i ms', (workMs) =>
  onSpread(async (db, { world }) => {
    await holdTurn(db)
    await db.transaction(
      async (tx) => {
        tx.put('a', `${await tx.get('a')}!`)
        await world.sleep(workMs)
      },
      { timeout: 1000 },
    )
    expect(await db.get('a')).toBe('10!')
  }),
)

test('a commit that is told to wait when no time is left for another run goes ahead', () =>
  onSpread(async (db, cluster) => {
    let commits = 0
    const late = await tampered(cluster, async ({ method, send }) => {
      if (method === 'commit' && commits++ === 0) await cluster.world.sleep(600)
      return send()
    })
    await holdTurn(db)
    await increment(late.db, ['a'], { timeout: 1000 })
    expect([commits, await db.get('a')]).toEqual([2, '11'])
  }))

test('a transaction that read nothing waits for no turn', () =>
  onSpread(async (db, { world }) => {
    await holdTurn(db)
    const startMs = world.nowMs
    await db.transaction((tx) => tx.put('a', 'blind'))
    expect(world.nowMs - startMs).toBeLessThan(200)
  }))

test('a conflict says whether the tries or the time ran out', () =>
  onSpread(async (db, { world }) => {
    const doomed = (options: object) =>
      db.transaction(async (tx) => {
        tx.put('a', `${await tx.get('a')}`)
        await Promise.all([db.put('a', 'rival'), world.sleep(400)])
      }, options)
    await expect(doomed({ retries: 1 })).rejects.toThrow('all 2 tries')
    await expect(doomed({ timeout: 1000 })).rejects.toThrow(/no time was left for try 2.*raise the timeout/)
  }))

test('a commit in doubt does not run again on the word of a turn, since its first attempt may yet arrive', () =>
  onSpread(async (db, cluster) => {
    const late: (() => Promise<unknown>)[] = []
    let holder: Promise<unknown> | undefined
    const doubter = await tampered(cluster, async ({ method, call, send }) => {
      if (method !== 'commit' || holder) return send()
      // The holder writes nothing, so the doubter's read stays good.
      const { router } = (await cluster.session()).session
      holder = router.toKey(TAKE_TURN, { key: 'a' }, { id: '0'.repeat(16), ageMs: 0 }, router.within(1000))
      await holder
      call.inDoubt = true
      late.push(send)
      return send()
    })
    await doubter.db.transaction(async (tx) => tx.put('a', (await tx.get('a0')) ?? 'once'))
    await db.put('a', 'later')
    await cluster.world.sleep(3000)
    for (const send of late) await send()
    expect(await db.get('a')).toBe('later')
  }))

test('writes that wait for a lock through many retries go in the order they came', () =>
  onSpread(async (db, cluster) => {
    const order: number[] = []
    const waiting: Promise<unknown>[] = []
    const holder = await tampered(cluster, async ({ method, send }) => {
      if (method !== 'decide') return send()
      for (let index = 0; index < 8; index++) {
        waiting.push(db.batch(puts(['a', 'z'], `${index}`)).then(() => order.push(index)))
        await cluster.world.sleep(230)
      }
      // One that is between two attempts is passed over, so the lock is given up while all are there.
      await cluster.world.sleep(40)
      return send()
    })
    await holder.db.batch(puts(['a', 'z'], 'held'))
    await Promise.all(waiting)
    expect(order).toEqual([0, 1, 2, 3, 4, 5, 6, 7])
  }))

test('a long queue of blind batches starves none of them, nor a backup', () =>
  onSpread(async (db, cluster) => {
    cluster.world.disks.write = { minMs: 5, maxMs: 10 }
    const clients = await clientsOf(cluster, 4)
    const workers = Array.from({ length: 100 }, (_, index) => clients[index % 4]!)
    const racing = race(cluster, workers, (each, index) => each.batch(puts(['a', 'm', 'z'], `${index}`)))
    await cluster.world.sleep(1000)
    await collect(backUp(db, { timeout: 2000 }))
    const { counts } = await racing
    expect(Math.max(...counts) - Math.min(...counts)).toBeLessThanOrEqual(1)
  }))
