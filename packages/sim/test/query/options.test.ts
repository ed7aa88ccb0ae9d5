import { afterAll, afterEach, expect, test, vi } from 'vitest'
import { type Client, connect } from '@rangewave/client'
import { configOf } from '../../../node/src/daemon/peer-options.js'
import { expectRows, ROWS, scenario } from '../cluster/scenario.js'

const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => undefined)
const warnings = () => warn.mock.calls.map(([message]) => message)
afterEach(() => void warn.mockClear())
afterAll(() => warn.mockRestore())

const { key } = ROWS[0]!
const row = { key, value: 'new' }
const put = { type: 'put', ...row } as const
const refusal = (text: string) => ({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(text) })

type Calls = ((options: never) => Promise<unknown>)[]

const scans = (db: Client): Calls => [
  (options) => db.range(options).next(),
  (options) => db.keys(options).next(),
  (options) => db.page(options),
  (options) => db.count(options),
  (options) => db.deleteRange(options),
  (options) => db.transaction((tx) => tx.range(options).next()),
]

const conditional = (db: Client): Calls => [
  (options) => db.put(key, 'new', options),
  (options) => db.del(key, options),
  (options: object) => db.batch([{ ...put, ...options }]),
]

const unconditional = (db: Client): Calls => [
  (options) => db.get(key, options),
  (options) => db.getEntry(key, options),
  (options) => db.putMany([row], options),
  (options: object) => db.putMany([{ ...row, ...options }]),
  (options) => db.batch([put], options),
  (options) => db.transaction((tx) => tx.put(key, 'new'), options),
  (options) => db.transaction((tx) => Reflect.apply(tx.get.bind(tx), tx, [key, options])),
  (options) => db.transaction((tx) => Reflect.apply(tx.put.bind(tx), tx, [key, 'new', options])),
  (options) => db.transaction((tx) => Reflect.apply(tx.del.bind(tx), tx, [key, options])),
  (options: object) => db.aggregate({ field: 'n', ...options }),
]

async function expectRefused(calls: Calls, options: unknown, text: string) {
  for (const call of calls) {
    await expect(call(options as never), `${String(call)} ${JSON.stringify(options)}`).rejects.toMatchObject(
      refusal(text),
    )
  }
}

test('a condition is refused wherever it would be ignored, and nothing is written', () =>
  scenario(1, {}, async (_, db) => {
    for (const options of [{ ifAbsent: true }, { ifVersion: 0 }, { if_version: 7 }]) {
      await expectRefused([...unconditional(db), ...scans(db)], options, 'takes no condition')
    }
    await expectRows(db)
  }))

test('a misspelt condition or bound is refused, with what to write', () =>
  scenario(1, {}, async (_, db) => {
    for (const name of [
      'ifversion',
      'if_absent',
      'ifVerison',
      'ifAbsnt',
      'ifNotExists',
      'ifMatch',
      'expectedVersion',
    ]) {
      await expectRefused(conditional(db), { [name]: 1, ifVersion: undefined }, 'write ifVersion or ifAbsent')
    }
    await expectRefused(conditional(db).slice(0, 2), { version: 999 }, 'write ifVersion')
    const meanings = {
      prefix: 'prefx Prefix perfix startsWith',
      'gt or gte': 'start from $gt',
      'lt or lte': 'end to LTE',
    }
    for (const [right, wrong] of Object.entries(meanings)) {
      for (const name of wrong.split(' ')) await expectRefused(scans(db), { [name]: 'k' }, `"${name}"; write ${right}`)
    }
    await expectRefused(scans(db).slice(0, 3), { nextPageToken: 'p1' }, 'write pageToken')
    await expectRefused(scans(db).slice(0, 3), { limt: 1 }, 'write limit')
    for (const options of [['k'], new Map([['prefix', 'k']]), /k/, Promise.resolve({})]) {
      await expectRefused([...scans(db), ...conditional(db).slice(0, 2)], options, 'go in an object')
    }
    await expectRows(db)
  }))

test('entries as rows, unset conditions and the arguments that map adds pass without a word', () =>
  scenario(1, {}, async (_, db) => {
    const { entries } = await db.page({ limit: 3 })
    await db.putMany(entries)
    await db.transaction((tx) => Promise.all([key].map(tx.get.bind(tx))))
    await expectRows(db)
    for (const call of [...conditional(db), ...unconditional(db)]) {
      await call({ ifVersion: undefined, ifAbsent: false } as never)
    }
    expect(warnings()).toEqual([])
  }))

test('overwrite: false is a condition wherever values are stored', () =>
  scenario(1, {}, async (_, db) => {
    const options = { overwrite: false } as never
    await expect(db.put(key, 'new', options)).rejects.toMatchObject(refusal('write ifVersion or ifAbsent'))
    await expect(db.putMany([row], options)).rejects.toMatchObject(refusal('takes no condition'))
    await expectRows(db)
    await db.get(key, options)
    await db.put(key, 'new', { overwrite: true } as never)
    expect(warnings()).toEqual(['get ignores "overwrite"'])
  }))

test("another store's word is refused only with a value that the option could have", () =>
  scenario(1, {}, async (_, db) => {
    for (const options of [{ version: '12' }, { etag: '"12"' }, { nx: true }, { ifMatch: 'abc' }]) {
      await expectRefused(conditional(db).slice(0, 2), options, 'write ifVersion')
    }
    for (const options of [{ start: 5 }, { start: Buffer.from('k') }, { prefixes: ['k'] }, { prefx: true }]) {
      await expectRefused(scans(db), options, 'has no option')
    }
    await db.aggregate({ prefix: 'none/', field: 'n', min: true, max: true } as never)
    expect(await db.count({ prefix: 'k', start: new Date(0) } as never)).toBe(ROWS.length)
    await db.putMany([{ ...row, nx: 0.5 } as never])
    const settings = { timeout: 5000, Version: '1.4.2' }
    await Promise.all([db.get(key, settings), db.put(key, 'new', settings), db.status(settings)])
    await db.deleteRange(Object.assign(Object.create({ region: 'eu' }) as object, { prefix: 'none/' }))
    const names = warnings().map((message) => /"(.*)"/.exec(String(message))?.[1])
    expect(names).toEqual(['min', 'max', 'start', 'nx', 'Version', 'region'])
    await expectRefused([(options) => db.deleteRange(options)], { prefix: 'k', start: new Date(0) }, 'no option')
  }))

test('a warning names the option that is one typo away', () =>
  scenario(1, {}, async (_, db) => {
    await db.get(key, { timout: 5 } as never)
    expect(warnings()).toEqual(['get ignores "timout"; write timeout'])
  }))

test('a name that changes no result warns once, and the call goes on', () =>
  scenario(1, {}, async (_, db) => {
    const entry = (await db.getEntry(key))!
    await db.batch([{ type: 'put', ...entry }])
    await db.batch([{ type: 'put', ...entry }])
    const shared = { prefix: 'k', limit: 1, consistency: 'stale' } as const
    expect([(await db.page(shared)).entries.length, await db.count(shared)]).toEqual([1, ROWS.length])
    const query = { from: 'k1399', gte: 'k1399', 'a\n\u009b': 1 }
    expect(await db.count(query)).toBe(1)
    await db.put(key, 'new', { to: 'bob', ifName: 'eth0' } as never)
    configOf({ seeds: [] } as never)
    await expect(connect({ peers: '127.0.0.1:1', timeout: -1, token: 't' } as never)).rejects.toThrow('timeout')
    expect(warnings()).toEqual([
      'an operation of batch ignores "version"; write ifVersion or ifAbsent',
      'count ignores "limit"',
      'count ignores "from"; write gt or gte',
      'count ignores "a\\n\\u009b"',
      'put ignores "to"',
      'put ignores "ifName"',
      'startPeer ignores "seeds"',
      'connect ignores "token"',
    ])
    await expectRefused([(options) => db.deleteRange(options)], shared, 'no option "limit"')

    await db.get(key, Object.fromEntries(ROWS.map((each) => [each.key, 1])))
    expect(warnings().length).toBeLessThanOrEqual(100)
  }))
