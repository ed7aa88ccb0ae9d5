import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { LocalCluster, type LocalPeer } from '@rangewave/cli'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { type Client, connect } from '../src/index.js'
import { ask, failure, spawnCommand } from './command.js'

const CITIES = {
  'city/athens': { name: 'Athens', country: 'GR', lat: '37.98', code: '007' },
  'city/patras': { name: 'Patras', country: 'GR', lat: 38.25, code: 7 },
  'city/jose': { name: 'San José', country: 'AR', lat: -32.2 },
  'city/juan\x1b': { name: 'San Juan', country: 'AR', lat: -31.5 },
}
/** More than a pipe and a scan's read-ahead hold, so that an export waits for its reader. */
const LARGE_ROWS = Array.from({ length: 100 }, (_, at) => ({ key: `large/${100 + at}`, value: 'x'.repeat(50_000) }))

const cluster = new LocalCluster()
const emptyCluster = new LocalCluster()
let peer: LocalPeer
let emptyPeer: LocalPeer
let db: Client
let folder: string

beforeAll(async () => {
  ;[peer, emptyPeer] = await Promise.all([cluster.add(), emptyCluster.add()])
  folder = await mkdtemp(join(tmpdir(), 'rangewave-indexes-'))
  db = await connect({ peers: cluster.addresses })
  await db.putMany(Object.entries(CITIES).map(([key, city]) => ({ key, value: JSON.stringify(city) })))
  await db.createIndex('by-place', { prefix: 'city/', fields: ['country', 'lat'] })
  await db.createIndex('by-code', { prefix: 'city/', fields: ['code'] })
  await db.createIndex('names', { prefix: 'city/', text: ['name'] })
  await db.backup(join(folder, 'cities.backup'))
  await db.putMany(LARGE_ROWS)
})
afterAll(async () => {
  await db?.close()
  await Promise.all([cluster.close(), emptyCluster.close()])
  if (folder) await rm(folder, { recursive: true })
})

/** Runs a command whose arguments have no spaces. */
function run(line: string): ReturnType<typeof ask> {
  return ask(peer, line.split(' '))
}

async function keysOf(line: string): Promise<string[]> {
  const { code, out, err } = await run(`${line} --keys-only`)
  expect({ code, err }).toEqual({ code: 0, err: '' })
  return out.split('\n').slice(0, -1)
}

describe.concurrent('indexes from the command line', () => {
  test('an index is created, listed and dropped', async () => {
    const index = { name: 'raw', prefix: '/w==', prefixEncoding: 'base64', fields: ['a', 'b'], unique: true }
    const created = await run('index create raw --hex --prefix ff --fields a,b --unique --json')
    expect(JSON.parse(created.out)).toEqual({
      ...index,
      state: 'ready',
      built: expect.objectContaining({ indexed: expect.any(Number) }),
    })
    const { out } = await run('index list')
    expect(out).toMatch(/^raw +unique +"\\xff" +a,b +ready$/m)
    expect(out).toMatch(/^names +word +"city\/" +name +ready$/m)
    expect(await run('index drop raw')).toMatchObject({ code: 0, out: 'Dropped index raw.\n' })
    expect(await run('index drop raw --json')).toMatchObject({ code: 0, out: '{"dropped":false}\n' })
  })

  test('query takes values, negative bounds and a direction, and escapes what it prints', async () => {
    expect(await keysOf('query by-place AR --gte -33 --lt -31 --reverse')).toEqual(['city/juan\\x1b', 'city/jose'])
    expect(await keysOf('query by-place AR -32.2')).toEqual(['city/jose'])
    expect(await run('query by-place --eq GR --eq 38.25')).toMatchObject({
      out: `city/patras\t${JSON.stringify(CITIES['city/patras'])}\n`,
    })
  })

  test('values are text, unless they are said to be JSON', async () => {
    expect(await keysOf('query by-code 007')).toEqual(['city/athens'])
    expect(await keysOf('query by-code 7 --json-values')).toEqual(['city/athens', 'city/patras'])
  })

  test('another process resumes a query from its page token', async () => {
    const first = await run('query by-place GR --reverse --keys-only --page-size 1')
    expect(first.out).toBe('city/patras\n')
    const token = /--page-token (\S+)/.exec(first.err)![1]!
    expect(await keysOf(`query by-place --page-token ${token}`)).toEqual(['city/athens'])
  })

  test('search joins its words, and stops at the limit', async () => {
    expect(await keysOf('search names san jo* OR athens OR patras --limit 2')).toEqual(['city/jose', 'city/athens'])
  })

  test.each([
    ['index create bad --prefix city/', 2, /give --fields .* or --text/],
    ['index create bad --prefix city/ --fields country --unique', 1, /unique/],
    ['query by-place GR --eq 37', 2, /not both/],
    ['query by-place GR --json-values', 2, /double quotes, not 'GR'/],
  ])('%s is refused', async (line, code, cause) => {
    expect(await run(line)).toMatchObject(failure(code, cause))
  })

  test('count --estimate and quantiles keep to their bounds', async () => {
    expect((await run('count --prefix city/ --estimate')).out).toMatch(/^About 4 keys \(\d+ B\)\.\n$/)
    expect(await run('quantiles 2 city/ city0 --json')).toMatchObject({ out: '{"key":"city/juan\\u001b"}\n' })
  })

  test('export --snapshot does not see a write that comes while it runs', async () => {
    const child = spawnCommand(['export', '--prefix', 'large/', '--snapshot', '--peer', peer.address])
    const closed = once(child, 'close')
    await once(child.stdout, 'readable')
    await db.put('large/999', 'late')
    const lines = (await text(child.stdout)).trim().split('\n')
    expect(lines.map((line) => JSON.parse(line).key)).toEqual(LARGE_ROWS.map(({ key }) => key))
    expect(await closed).toEqual([0, null])
  })

  test('a signal ends range --snapshot while it waits for its reader', async () => {
    const child = spawnCommand(['range', '--prefix', 'large/', '--snapshot', '--peer', peer.address])
    await once(child.stdout, 'readable')
    child.kill('SIGINT')
    expect(await once(child, 'exit')).toEqual([null, 'SIGINT'])
  })

  test('restore names the indexes that are ready', async () => {
    expect(await ask(emptyPeer, ['restore', join(folder, 'cities.backup')])).toMatchObject({
      code: 0,
      out: 'Restored 4 keys.\n3 indexes are ready: by-code, by-place, names.\n',
    })
  })
})
