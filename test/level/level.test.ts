import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { Client } from '@rangewave/client'
import { RangewaveError } from '@rangewave/protocol'
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest'
import { RangewaveLevel, type RangewaveLevelOptions } from '../../src/level.js'
import { CUTS, runAbstractSuite } from './abstract-suite.js'
import { startCutCluster } from './cut-cluster.js'

let cluster: Awaited<ReturnType<typeof startCutCluster>>

beforeAll(async () => {
  cluster = await startCutCluster(CUTS)
})
afterAll(() => cluster?.close())

function open(options: Partial<RangewaveLevelOptions> = {}) {
  const db = new RangewaveLevel({ peers: cluster.addresses, ...options })
  onTestFinished(() => db.close())
  return db
}

const puts = (keys: string[]) => keys.map((key) => ({ type: 'put' as const, key, value: `[${key}]` }))
const numbered = (count: number) => Array.from({ length: count }, (_, index) => `${index}`.padStart(5, '0'))

test('the test suite of abstract-level passes, with range boundaries among its keys', async () => {
  expect(await cluster.boundaries()).toEqual(CUTS)
  const { assertions, failures, passes } = await runAbstractSuite(cluster.addresses)
  expect(failures).toEqual([])
  expect(assertions).toBeGreaterThan(4000)
  expect(passes).toHaveLength(2)
  for (const { databases, atBoundaries, acrossRanges } of passes) {
    expect(atBoundaries).toBeGreaterThan(databases / 2)
    expect(acrossRanges).toBeGreaterThan(50)
  }
  expect(await cluster.boundaries()).toEqual(CUTS)
})

test('supports denies what it lacks', async () => {
  const db = open()
  await db.open()
  const lacking = { implicitSnapshots: false, createIfMissing: false, errorIfExists: false }
  expect(db.supports).toMatchObject({ ...lacking, explicitSnapshots: true, permanence: true, seek: true, has: true })
  expect(db.supports).not.toHaveProperty('getSync', true)
  expect(() => db.getSync('a')).toThrow(expect.objectContaining({ code: 'LEVEL_NOT_SUPPORTED' }))
})

test('with no prefix it is the whole store, and still has an empty key', async () => {
  const db = open()
  const keys = ['', '\0', '\0\0', '\0\x01', 'a']
  await db.clear()
  await db.batch(puts(keys))
  expect(await db.keys().all()).toEqual(keys)
  expect(await db.getMany(keys)).toEqual(keys.map((key) => `[${key}]`))
  for (const [index, key] of keys.entries()) {
    expect(await db.keys({ gt: key }).all()).toEqual(keys.slice(index + 1))
    expect(await db.keys({ lt: key, reverse: true }).all()).toEqual(keys.slice(0, index).reverse())
  }
  expect(await cluster.db.get('a')).toBe('[a]')
})

test('a prefix keeps reads and clear to itself', async () => {
  const db = open({ prefix: Buffer.from([0x70, 0xff]) })
  await cluster.db.putMany(['p', 'q'].map((key) => ({ key, value: 'outside' })))
  await db.batch(puts(['', 'a']))
  expect(await db.keys({ reverse: true }).all()).toEqual(['a', ''])
  await db.clear()
  expect(await cluster.db.count({ gte: 'p', lte: 'q' })).toBe(2)
})

test('long iterations and clears go past their first pages, and a seek reads little', async () => {
  const db = open({ prefix: 'long/' })
  const keys = numbered(1000)
  const served = async () => (await cluster.db.status()).peers.reduce((sum, peer) => sum + peer.served, 0)
  await db.batch(puts(keys))
  expect(await db.keys().all()).toEqual(keys)
  expect(await db.values({ reverse: true }).all()).toEqual(keys.map((key) => `[${key}]`).reverse())

  const before = await served()
  const iterator = db.keys()
  iterator.seek('00500')
  expect(await iterator.next()).toBe('00500')
  expect((await served()) - before).toBe(64)

  await db.clear({ limit: 600, reverse: true })
  expect(await db.keys().all()).toEqual(keys.slice(0, 400))
})

/** Makes the scans of every client fail once for each of these counts, when they have given that many rows in all. */
function failScansAt(counts: number[]) {
  let given = 0
  for (const method of ['range', 'keys'] as const) {
    const scan = Client.prototype[method]
    const spy = vi.spyOn(Client.prototype, method).mockImplementation(async function* (this: Client, options) {
      for await (const row of scan.call(this, options)) {
        if (counts.includes(given++)) throw new RangewaveError('UNAVAILABLE', 'no peer answers')
        yield row as never
      }
    })
    onTestFinished(() => spy.mockRestore())
  }
  return { again: () => void (given = 0) }
}

test('an iterator that is read again after a failure skips no row, and repeats none', async () => {
  const db = open({ prefix: 'retry/' })
  const keys = numbered(100)
  const rows = keys.map((key) => ({ type: 'put' as const, key, value: key }))
  const sublevel = db.sublevel('sub')
  await Promise.all([db.batch(rows), sublevel.batch(rows)])
  const failures = failScansAt([5, 45, 46, 70])
  for (const source of [db as unknown as typeof sublevel, sublevel]) {
    for (const kind of ['iterator', 'keys', 'values'] as const) {
      for (const [options, target, expected] of [
        [{ gte: '0' }, undefined, keys],
        [{ gte: '0', limit: 80 }, '00010', keys.slice(10, 90)],
        [{ gte: '0', reverse: true }, '00089', keys.slice(0, 90).reverse()],
      ] as const) {
        failures.again()
        const iterator = source[kind](options)
        if (target) iterator.seek(target)
        const found: unknown[] = []
        const codes: string[] = []
        for (let turn = 0, some; some?.length !== 0; turn++) {
          const reading = turn % 3 === 2 ? iterator.next().then((row) => (row ? [row] : [])) : iterator.nextv(20)
          some = await reading.catch(({ code }) => void codes.push(code))
          found.push(...(some ?? []).map((row) => (Array.isArray(row) ? row[0] : row)))
        }
        expect({ found, codes }).toEqual({ found: expected, codes: Array(4).fill('UNAVAILABLE') })
      }
      failures.again()
      const iterator = source[kind]()
      await expect(iterator.all()).rejects.toMatchObject({ code: 'UNAVAILABLE' })
      await expect(iterator.next()).rejects.toMatchObject({ code: 'LEVEL_ITERATOR_NOT_OPEN' })
    }
  }
})

test('calls under way and a client from connect keep the process alive, and an idle database does not', async () => {
  const program = `
    import { once } from 'node:events'
    import { connect } from 'rangewave'
    import { RangewaveLevel } from 'rangewave/level'
    const peers = ${JSON.stringify(cluster.addresses)}
    const db = new RangewaveLevel({ peers, prefix: 'exit/' })
    await db.batch(['a', 'b'].map((key) => ({ type: 'put', key, value: key })))
    console.log(await db.keys().next(), ...(await db.values().nextv(2)))

    await once(process, 'beforeExit')
    console.log(await db.get('b'))
    const client = await connect({ peers })
    await new Promise((resolve) => setTimeout(resolve, 50).unref())
    await client.close()
    await db.close()
    await db.open()
    db.del('a').then(() => console.log('deleted'))`
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', program], {
    cwd: new URL('../..', import.meta.url),
    timeout: 120_000,
  })
  expect(stdout).toBe('a a b\nb\ndeleted\n')
})

test('closing waits for writes under way, and leaves other databases open', async () => {
  const [first, second] = [open({ prefix: 'close/', timeout: 60_000 }), open({ prefix: 'close/', timeout: 60_000 })]
  await Promise.all([first.open(), second.open()])
  await first.close()
  await Promise.all([second.put('a', '1'), second.close()])
  expect(await cluster.db.get('close/a')).toBe('1')
})

test('what Rangewave cannot do is refused whole, with its cause', async () => {
  const db = open({ prefix: 'big/' })
  await expect(db.batch(puts(numbered(100_001)))).rejects.toMatchObject({ code: 'TOO_LARGE' })
  await expect(db.put('k'.repeat(4093), '')).rejects.toMatchObject({ code: 'TOO_LARGE' })
  expect(await db.keys().all()).toEqual([])
  expect(() => new RangewaveLevel('./folder' as never)).toThrow(/in place of a location/)
  expect(() => open({ prefx: 'big/' } as never)).toThrow(/write prefix/)
  const refused = { code: 'LEVEL_DATABASE_NOT_OPEN', cause: { code: 'UNAUTHORIZED' } }
  await expect(open({ secret: 'f'.repeat(64) }).open()).rejects.toMatchObject(refused)
})
