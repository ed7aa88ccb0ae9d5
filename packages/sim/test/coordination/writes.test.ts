import { BatchConditionError, type BatchOperation, type Client } from '@rangewave/client'
import { LEVEL_1, TTL_MS_MAX } from '@rangewave/protocol'
import { clientOf } from '@rangewave/sim'
import { describe, expect, test } from 'vitest'
import { codeOf, scenario } from '../cluster/scenario.js'
import { puts, tampered } from '../transaction/spread.js'
import { MOVES, numbered, onThreePeers } from './rig.js'

const MAX = Number.MAX_SAFE_INTEGER

describe('increment', () => {
  test('counts from zero, and gives each of many callers its own value', () =>
    onThreePeers(async (_, db) => {
      const counted = await Promise.all(Array.from({ length: 300 }, () => db.increment('m')))
      const inOrder = counted.sort((a, b) => a.version - b.version)
      expect(inOrder.map(({ value }) => value)).toEqual(counted.map((_, n) => n + 1))
      const { value, version } = await db.increment('m', -305)
      expect([value, await db.getEntry('m')]).toEqual([-5, { key: 'm', value: '-5', version }])
    }))

  test('refuses a row that is no integer, and a sum that a number cannot hold', () =>
    scenario(1, {}, async (_, db) => {
      const notIntegers = ['', 'one', '1.0', '1e3', '007', '+1', '-0', ' 1', '1\n', '0x1', '"1"', '1'.repeat(100)]
      const tooLarge = [
        [`${MAX}`, 1],
        [`${-MAX}`, -1],
        ['1', MAX],
        ['9007199254740993', -5],
      ] as const
      for (const [value, by] of [...notIntegers.map((text) => [text, 1] as const), ...tooLarge]) {
        const { version } = await db.put('m', value)
        expect(await codeOf(db.increment('m', by)), value).toBe('INVALID_ARGUMENT')
        expect(await db.getEntry('m')).toEqual({ key: 'm', value, version })
      }
      await db.put('m', `${MAX - 1}`)
      expect(await db.increment('m')).toMatchObject({ value: MAX })
    }))

  test('gives a ttl only to a counter that it creates', () =>
    scenario(1, {}, async (cluster, db) => {
      await db.put('lasting', '1')
      await db.increment('lasting', 1, { ttl: 1000 })
      const values = []
      for (let round = 0; round < 5; round++) {
        values.push((await db.increment('m', 1, { ttl: 1000 })).value)
        await cluster.world.sleep(400)
      }
      expect([values, await db.get('lasting')]).toEqual([[1, 2, 3, 1, 2], '2'])
    }))

  test.each(Object.entries(MOVES))('whose reply is lost counts once, and gives its own value after %s', (_, move) =>
    onThreePeers(async (cluster, db) => {
      const unlucky = await tampered(cluster, async ({ send }) => {
        await send()
        await db.increment('m', 100)
        await move(cluster)
        return send()
      })
      expect(await unlucky.db.increment('m', 5)).toMatchObject({ value: 5 })
      expect(await db.get('m')).toBe('105')
    }),
  )

  test('waits for a prepared commit of its key', () =>
    onThreePeers(async (cluster, db) => {
      let counting
      const slow = await tampered(cluster, async ({ method, send }) => {
        if (method !== 'decide') return send()
        counting = db.increment('m')
        await cluster.world.sleep(500)
        return send()
      })
      await slow.db.batch(puts(['a', 'm'], '10'))
      await expect(counting).resolves.toMatchObject({ value: 11 })
    }))
})

describe('a batch', () => {
  const LAYOUTS = [
    ['one range', ['m/1', 'm/2', 'm/3']],
    ['several ranges', ['m/1', 'a', 'k1200x']],
    ['many parts', ['a', ...numbered('m/', 40)]],
  ] as const
  const setup = { tunables: { partKeysMax: 8 } }

  const versionsOf = (db: Client, keys: readonly string[]) =>
    Promise.all(keys.map(async (key) => (await db.getEntry(key))?.version))

  async function expectNamed(db: Client, operations: BatchOperation[], index: number) {
    const error = await db.batch(operations).catch((thrown: unknown) => thrown)
    expect(error).toBeInstanceOf(BatchConditionError)
    expect(error).toMatchObject({ code: 'CONDITION_FAILED', index, key: operations[index]!.key })
  }

  test.each(LAYOUTS)('in %s gives the version of each row that it leaves', (_, keys) =>
    onThreePeers(async (_, db) => {
      const { versions } = await db.batch([
        { type: 'put', key: keys[0], value: 'replaced' },
        { type: 'del', key: 'm/absent' },
        { type: 'check', key: keys[1], ifAbsent: true },
        ...puts(keys, 'kept'),
      ])
      expect(versions).toEqual([undefined, undefined, undefined, ...(await versionsOf(db, keys))])
      expect(versions.slice(3)).not.toContain(undefined)
    }, setup),
  )

  test.each(LAYOUTS)('in %s names the condition that failed, and writes nothing', (_, keys) =>
    onThreePeers(async (_, db) => {
      const { versions } = await db.batch(puts(keys, 'old'))
      const sound = puts(keys, 'new').map((put, n) => ({ ...put, ifVersion: versions[n]! }))
      for (const index of [0, 1, keys.length - 1]) {
        const key = keys[index]!
        await expectNamed(db, sound.with(index, { ...sound[index]!, ifVersion: versions[index]! + 1 }), index)
        await expectNamed(db, (sound as BatchOperation[]).with(index, { type: 'check', key, ifAbsent: true }), index)
      }
      await expectNamed(db, [...sound, { type: 'check', key: keys[0], ifAbsent: true }], keys.length)
      expect(await versionsOf(db, keys)).toEqual(versions)
    }, setup),
  )

  test('with checks leaves their rows as they are, and may have nothing else', () =>
    onThreePeers(async (_, db) => {
      const { version } = await db.put('m', 'guard')
      const checks: BatchOperation[] = [
        { type: 'check', key: 'm', ifVersion: version },
        { type: 'check', key: 'a', ifAbsent: true },
      ]
      expect(await db.batch(checks)).toEqual({ versions: [undefined, undefined] })
      await db.batch([...checks, { type: 'put', key: 'b', value: '' }])
      expect(await versionsOf(db, ['m', 'a', 'b'])).toEqual([version, undefined, expect.any(Number)])
      expect(await db.batch([])).toEqual({ versions: [] })
      await db.put('a', '')
      expect(await codeOf(db.batch(checks))).toBe('CONDITION_FAILED')
    }))

  test('of checks alone names the one that failed', () =>
    onThreePeers(async (_, db) => {
      await db.put('m', '')
      const absent = (key: string): BatchOperation => ({ type: 'check', key, ifAbsent: true })
      await expectNamed(db, ['l', 'm'].map(absent), 1)
      await expectNamed(db, ['a', 'm'].map(absent), 1)
    }))

  test('of one operation gives its version, and names its condition', () =>
    onThreePeers(async (_, db) => {
      const put: BatchOperation = { type: 'put', key: 'm', value: '', ifAbsent: true }
      expect((await db.batch([put])).versions).toEqual(await versionsOf(db, ['m']))
      await expectNamed(db, [put], 0)
    }))
})

describe('bad input', () => {
  /** Stands for what a caller without types may pass. */
  const any = (value: unknown) => value as never

  const callsWithTtl = (db: Client, ttl: number) => [
    db.put('m', '', { ttl }),
    db.putMany([{ key: 'm', value: '', ttl }]),
    db.batch([{ type: 'put', key: 'm', value: '', ttl }]),
    db.transaction((tx) => tx.put('m', '', { ttl })),
    db.increment('m', 1, { ttl }),
    db.lock('m', { ttl }),
  ]

  async function expectAll(code: string, calls: Promise<unknown>[]) {
    expect(await Promise.all(calls.map(codeOf))).toEqual(calls.map(() => code))
  }

  test('is refused by each call, and changes nothing', () =>
    scenario(1, {}, async (_, db) => {
      for (const ttl of [0, -1, NaN, Infinity, TTL_MS_MAX + 1, '5', null, 5n, true])
        await expectAll('INVALID_ARGUMENT', callsWithTtl(db, any(ttl)))
      const watches = [
        'm',
        null,
        { key: '' },
        { key: undefined },
        { key: 'm', prefix: 'm' },
        { gt: 'n', lt: 'm' },
        { prefx: 'm' },
        { initial: 'yes' },
        { timeout: -1 },
        { signal: {} },
      ]
      await expectAll('INVALID_ARGUMENT', [
        ...watches.map((options) => db.watch(any(options)).next()),
        ...[1.5, NaN, MAX + 1, '1', null, 1n, { ttl: 5 }].map((by) => db.increment('m', any(by))),
        ...[{ ttl: 99 }, { timeout: 0 }, { signal: 'x' }, 5000].map((options) => db.lock('m', any(options))),
        ...['', undefined, 7].flatMap((key) => [db.increment(any(key)), db.lock(any(key))]),
        db.increment('m', 1, any({ ifVersion: 1 })),
        db.batch([{ type: 'check', key: 'm' }]),
        db.batch([{ type: 'check', key: 'm', ifAbsent: false }]),
      ])
      const long = 'k'.repeat(5000)
      await expectAll('TOO_LARGE', [db.increment(long), db.lock(long), db.watch({ key: long }).next()])
      expect(await db.get('m')).toBeUndefined()
    }))

  test('a ttl in the options of putMany or batch is for the rows that have none of their own', () =>
    scenario(1, {}, async (_, db) => {
      await db.putMany(
        [
          { key: 'm/1', value: '' },
          { key: 'm/2', value: '', ttl: 9000 },
        ],
        { ttl: 1000 },
      )
      await db.batch(puts(['m/3'], ''), { ttl: 5000 })
      const entries = await Promise.all(['m/1', 'm/2', 'm/3'].map((key) => db.getEntry(key)))
      expect(entries.map((entry) => Math.round(entry!.ttl! / 1000))).toEqual([1, 9, 5])
    }))

  test.each<[string, (db: Client) => Promise<unknown>]>([
    ['a value in a check', (db) => db.batch([any({ type: 'check', key: 'm', value: 'x', ifAbsent: true })])],
    ['a misspelt cursor', (db) => db.watch(any({ prefix: 'm', cusror: 'abc' })).next()],
    ['a misspelt key', (db) => db.watch(any({ keys: ['m'] })).next()],
  ])('%s is refused, since ignoring it gives a wrong result', (_, call) =>
    scenario(1, {}, async (_, db) => expect(await codeOf(call(db))).toBe('INVALID_ARGUMENT')),
  )

  test('the new calls are refused until every peer is upgraded', () =>
    scenario(1, {}, async (cluster) => {
      const { session, close } = await cluster.session()
      Object.defineProperty(session.rpc, 'clusterLevel', { get: () => LEVEL_1, set: () => {} })
      const db = clientOf({ session, close })
      await expectAll('REFUSED', [...callsWithTtl(db, 1000), db.increment('m'), db.watch().next()])
      expect(await codeOf(db.put('m', ''))).toBe('ok')
    }))
})
