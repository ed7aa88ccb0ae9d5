import { describe, expect, test } from 'vitest'
import { awaitRest } from '../../src/index.js'
import { code, contentsOf, onSpread, openCommits, ownerOf, puts, tampered } from './spread.js'

describe.each([1, 4])('a batch on %i peers', (peers) => {
  test('applies all of its operations or none, and leaves nothing behind', () =>
    onSpread(
      async (db, cluster) => {
        await db.batch([])
        await db.batch(puts(['a', 'm', 'z'], '1'))
        const { version } = (await db.getEntry('z'))!
        const failing = [
          [...puts(['a'], '2'), { type: 'del', key: 'z', ifVersion: version + 1 }],
          [...puts(['z'], '2'), { type: 'put', key: 'a', value: '2', ifAbsent: true }],
          [
            { type: 'del', key: 'z', ifVersion: version },
            { type: 'del', key: 'z', ifAbsent: true },
          ],
        ] as const
        for (const batch of failing) await expect(db.batch(batch)).rejects.toMatchObject(code('CONDITION_FAILED'))
        expect(await contentsOf(db)).toEqual({ a: '1', m: '1', z: '1' })
        await db.batch([
          { type: 'del', key: 'z', ifVersion: version },
          { type: 'put', key: 'b', value: '', ifAbsent: true },
          { type: 'del', key: 'm' },
          { type: 'put', key: 'z', value: 'later' },
        ])
        expect(await contentsOf(db)).toEqual({ a: '1', b: '', z: 'later' })
        await cluster.world.sleep(500)
        expect(openCommits(cluster)).toEqual([])
      },
      { peers },
    ))
})

test('within one range a batch is one log entry', () =>
  onSpread(async (db, cluster) => {
    const { state } = ownerOf(cluster, 'a').primary
    const before = state.applied
    await db.batch(puts(['a1', 'a2', 'a3'], '1'))
    expect(state.applied).toBe(before + 1)
  }))

test('bad operations are refused', () =>
  onSpread(
    async (db) => {
      const bad = [
        undefined,
        [null],
        [{ type: 'get', key: 'a' }],
        [{ type: 'put', key: 'a' }],
        [{ type: 'del', key: '' }],
      ]
      for (const batch of bad) await expect(db.batch(batch as never)).rejects.toMatchObject(code('INVALID_ARGUMENT'))
    },
    { peers: 1 },
  ))

test('more batches than a client has slots, over the same keys in any order, all succeed', () =>
  onSpread(async (db, cluster) => {
    const other = await cluster.client()
    const keys = (index: number) => (index % 2 ? ['a', 'm', 'z'] : ['z', 'm', 'a'])
    await Promise.all(
      Array.from({ length: 280 }, (_, index) => (index < 270 ? db : other).batch(puts(keys(index), `${index}`))),
    )
    expect(new Set(Object.values(await contentsOf(db))).size).toBe(1)
  }))

test('a stream of small batches starves neither a wide batch nor a plain write', () =>
  onSpread(async (db, cluster) => {
    let busy = true
    const stream = async (keys: string[]) => {
      while (busy) await db.batch(puts(keys, 'small'))
    }
    const streams = ['1', '1', '2', '2', '3', '3'].map((digit) => stream([`a${digit}`, `z${digit}`]))
    await cluster.world.sleep(100)
    await db.batch(puts(['a1', 'a2', 'a3', 'z1', 'z2', 'z3'], 'wide'), { timeout: 500 })
    await db.put('a1', 'plain', { timeout: 500 })
    busy = false
    await Promise.all(streams)
  }))

test('reads and writes wait for a prepared key, but stale reads and other keys do not', () =>
  onSpread(async (db, cluster) => {
    await db.batch(puts(['a', 'z'], '0'))
    // A stale read may go to any replica, so all must have applied that.
    expect(await awaitRest(cluster)).toEqual([])
    let reads: Promise<unknown[]> | undefined
    let write: Promise<unknown> | undefined
    const slow = await tampered(cluster, async ({ method, send }) => {
      if (method !== 'decide') return send()
      expect(await db.get('z', { consistency: 'stale' })).toBe('0')
      await db.put('y', '5')
      await expect(db.put('z', 'lost', { timeout: 100 })).rejects.toMatchObject(code('UNAVAILABLE'))
      reads = Promise.all([db.get('z'), contentsOf(db), db.count()])
      write = db.put('b', 'after')
      await cluster.world.sleep(1000)
      return send()
    })
    await slow.db.batch(puts(['a', 'b', 'z', 'z2'], '1'))
    expect(await reads).toMatchObject(['1', { a: '1', z: '1', z2: '1' }, 5])
    await write
    expect(await db.get('b')).toBe('after')
  }))

test('a caller may fill one buffer again for each row', () =>
  onSpread(async (db) => {
    function* rows(prefix: string) {
      const value = Buffer.alloc(1)
      for (const digit of '12') yield { type: 'put', key: prefix + digit, value: value.fill(digit) as never } as const
    }
    await db.putMany(rows('a'))
    await db.batch(rows('m'))
    await db.transaction((tx) => {
      for (const { key, value } of rows('z')) tx.put(key, value)
    })
    expect(await Promise.all(['a1', 'a2', 'm1', 'm2', 'z1', 'z2'].map((key) => db.get(key)))).toEqual([...'121212'])
  }))
