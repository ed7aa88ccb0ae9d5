import type { Transaction } from '@rangewave/client'
import { collect } from '@rangewave/sim'
import { describe, expect, test } from 'vitest'
import { code, contentsOf, LETTERS, onSpread, ownerOf, puts, tampered } from './spread.js'

const keysIn = async (tx: Transaction, options = {}) => (await collect(tx.range(options))).map(({ key }) => key)

describe.each([1, 4])('a transaction on %i peers', (peers) => {
  test('reads its own writes, in range reads too', () =>
    onSpread(
      async (db) => {
        await db.batch(puts(['b', 'h', 'm', 't', 'y'], 'old'))
        const expected = Object.entries({ a: 'new', h: 'new', n: 'new', t: 'old', z: '' })
        const result = await db.transaction(
          async (tx) => {
            for (const key of ['a', 'h', 'n']) tx.put(key, 'new')
            for (const key of ['b', 'c', 'm', 'y']) tx.del(key)
            tx.put('z', '')
            expect(await Promise.all(['a', 'b', 't', 'z'].map((key) => tx.get(key)))).toEqual([
              'new',
              undefined,
              'old',
              '',
            ])
            for (const reverse of [false, true]) {
              for (const limit of [0, 1, 2, 4, 9]) {
                for (const [gte, lt] of [
                  ['a', '~'],
                  ['b', 'z'],
                  ['i', 'n'],
                  ['z', 'a'],
                ] as const) {
                  const inside = expected.filter(([key]) => key >= gte && key < lt)
                  const rows = await collect(tx.range({ gte, lt, reverse, limit }))
                  expect(rows.map(({ key, value }) => [key, value])).toEqual(
                    (reverse ? inside.reverse() : inside).slice(0, limit),
                  )
                }
              }
            }
            return 'result'
          },
          { retries: 0 },
        )
        expect(result).toBe('result')
        expect(Object.entries(await contentsOf(db))).toEqual(expected)
      },
      { peers },
    ))

  test('loses no update', () =>
    onSpread(
      async (db) => {
        const increment = async (tx: Transaction) => {
          for (const key of ['a', 'z']) tx.put(key, `${Number((await tx.get(key)) ?? 0) + 1}`)
        }
        await Promise.all(Array.from({ length: 12 }, () => db.transaction(increment)))
        expect(await contentsOf(db)).toEqual({ a: '12', z: '12' })
      },
      { peers },
    ))

  test.each([true, false])('runs again only if the stretch that it read has changed (writing: %s)', (writing) =>
    onSpread(
      async (db) => {
        const runsWith = async (meddle: () => Promise<unknown>) => {
          await db.deleteRange({ unbounded: true })
          await db.batch(puts(['c', 'm', 'w', 'y'], '1'))
          let runs = 0
          await db.transaction(async (tx) => {
            await keysIn(tx, { gte: 'b', limit: 3 })
            if (runs++ === 0) await meddle()
            if (writing) tx.put('z', '1')
          })
          return runs
        }
        for (const key of ['b', 'm', 'v']) expect(await runsWith(() => db.put(key, '2'))).toBe(2)
        expect(await runsWith(() => db.del('w'))).toBe(2)
        for (const key of ['a', 'x', 'y']) expect(await runsWith(() => db.put(key, '2'))).toBe(1)
      },
      { peers },
    ),
  )

  test('surfaces an exception only if what the callback saw was true', () =>
    onSpread(
      async (db) => {
        await db.batch(puts(['a', 'z'], '1'))
        let runs = 0
        const failing = db.transaction(async (tx) => {
          const a = await tx.get('a')
          if (runs++ === 0) await db.batch(puts(['a', 'z'], '2'))
          tx.put('a', 'never')
          throw new Error(`saw ${a} and ${await tx.get('z')}`)
        })
        await expect(failing).rejects.toThrow('saw 2 and 2')
        expect(await contentsOf(db)).toEqual({ a: '2', z: '2' })
      },
      { peers },
    ))
})

test('conflicts are bounded, by retries and by time', () =>
  onSpread(async (db) => {
    let runs = 0
    const doomed = async (tx: Transaction) => {
      await tx.get('a')
      await db.put('a', `${++runs}`)
      tx.put('z', 'never')
    }
    await expect(db.transaction(doomed, { retries: 2 })).rejects.toMatchObject(code('CONFLICT'))
    expect(runs).toBe(3)
    await expect(db.transaction(doomed, { timeout: 500 })).rejects.toMatchObject(code('CONFLICT'))
    expect(await db.get('z')).toBeUndefined()
  }))

test('a callback that outlasts the timeout changes nothing, and is told why', () =>
  onSpread(
    async (db, cluster) => {
      for (const last of [(tx: Transaction) => tx.get('b'), keysIn, () => {}]) {
        const slow = async (tx: Transaction) => {
          tx.put('a', '1')
          await cluster.world.sleep(200)
          await last(tx)
        }
        await expect(db.transaction(slow, { timeout: 100 })).rejects.toThrow('nothing was changed; raise the timeout')
      }
      expect(await db.count()).toBe(0)
    },
    { peers: 1 },
  ))

test.each(['timeout', 'signal', 'close'])('a transaction ends at its %s while its callback still waits', (cause) =>
  onSpread(
    async (db, cluster) => {
      const { world } = cluster
      const own = await cluster.client()
      const controller = new AbortController()
      if (cause !== 'timeout') world.after(300, () => (cause === 'signal' ? controller.abort() : void own.close()))
      const options = { timeout: cause === 'timeout' ? 300 : 10_000, signal: controller.signal }
      const endings = [() => 'returned', (tx: Transaction) => tx.put('b', '1'), (tx: Transaction) => tx.get('b')]
      const startMs = world.nowMs
      const runs = endings.map((ending) =>
        own.transaction<unknown>(async (tx) => {
          tx.put('a', `${await tx.get('a')}`)
          await world.sleep(3000)
          return ending(tx)
        }, options),
      )
      const expected = { timeout: 'UNAVAILABLE', signal: 'ABORTED', close: 'CLOSED' }[cause]!
      await Promise.all(runs.map((run) => expect(run).rejects.toMatchObject(code(expected))))
      expect(world.nowMs - startMs).toBeCloseTo(300, -1)
      await world.sleep(5000)
      expect(await db.count()).toBe(0)
    },
    { peers: 1 },
  ),
)

test('a read-only transaction logs nothing', () =>
  onSpread(async (db, cluster) => {
    await db.batch(puts(LETTERS, '1'))
    await cluster.world.sleep(100)
    const applied = () => LETTERS.map((key) => ownerOf(cluster, key).primary.state.applied)
    const before = applied()
    expect(await db.transaction(keysIn)).toEqual(LETTERS)
    expect(applied()).toEqual(before)
  }))

test('keys that take turns to be absent are never seen absent together', () =>
  onSpread(async (db, cluster) => {
    const only = (key: string) => db.batch([{ type: 'del', key: 'a' }, { type: 'del', key: 'z' }, ...puts([key], '1')])
    // Each of the first run's two reads and three checks finds its key absent.
    const present = ['z', 'a', 'z', 'a', 'z']
    const reader = await tampered(cluster, async ({ send }) => {
      const key = present.shift()
      if (key) await only(key)
      return send()
    })
    expect(await reader.db.transaction(async (tx) => [await tx.get('a'), await tx.get('z')])).toEqual([undefined, '1'])
  }))

test('a range read and a get that contradict each other do not commit', () =>
  onSpread(async (db) => {
    let runs = 0
    const seen = await db.transaction(async (tx) => {
      const keys = await keysIn(tx)
      if (runs++ === 0) await db.put('m', '1')
      return [keys, await tx.get('m')]
    })
    expect(seen).toEqual([['m'], '1'])
  }))

test('it keeps to its limits, and cannot be used after its end', () =>
  onSpread(
    async (db) => {
      const keys = Array.from({ length: 100_001 }, (_, index) => `k${index}`)
      await db.putMany(puts(keys, ''))
      const tooLarge = [
        keysIn,
        (tx: Transaction) => keys.forEach((key) => tx.del(key)),
        (tx: Transaction) => keys.slice(0, 64).forEach((key) => tx.put(key, 'x'.repeat(2 ** 20))),
        (tx: Transaction) => Promise.all(keys.slice(0, 501).map((key) => keysIn(tx, { prefix: `none/${key}` }))),
      ]
      for (const work of tooLarge) await expect(db.transaction<unknown>(work)).rejects.toMatchObject(code('TOO_LARGE'))
      const leaked = await db.transaction((tx) => tx)
      expect(() => leaked.put('a', '1')).toThrow('has ended')
      await expect(leaked.get('a')).rejects.toThrow('has ended')
      const begun = await db.transaction(async (tx) => {
        const rows = tx.range()
        await rows.next()
        return rows
      })
      await expect(begun.next()).rejects.toThrow('has ended')
      expect(await db.count()).toBe(100_001)
    },
    { peers: 1 },
  ))
