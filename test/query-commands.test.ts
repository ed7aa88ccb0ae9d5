import { LocalCluster, type LocalPeer } from '@rangewave/cli'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { type Client, connect } from '../src/index.js'
import { ask, failure } from './command.js'

const cluster = new LocalCluster()
let peer: LocalPeer
let db: Client

beforeAll(async () => {
  peer = await cluster.add()
  db = await connect({ peers: cluster.addresses })
  const values = ['{"lat":"37.5"}', '{"lat":-2}', 'text']
  await db.putMany(['GR/', 'tmp/'].flatMap((prefix) => values.map((value, index) => ({ key: prefix + index, value }))))
})
afterAll(async () => {
  await db?.close()
  await cluster.close()
})

describe.concurrent('queries from the command line', () => {
  test('count prints a bare number, and aggregate says what it skipped', async () => {
    expect(await ask(peer, ['count', 'GR/1', 'H'])).toMatchObject({ code: 0, out: '2\n', err: '' })
    const { out } = await ask(peer, ['aggregate', '--prefix', 'GR/', '--field', 'lat', '--json'])
    expect(JSON.parse(out)).toEqual({ count: 2, skipped: 1, sum: 35.5, min: -2, max: 37.5, mean: 17.75 })
    expect(await ask(peer, ['aggregate', '--prefix', 'GR/', '--field', 'Lat'])).toMatchObject({
      code: 0,
      out: 'count    0\nskipped  3\nsum      0\nmin      -\nmax      -\nmean     -\n',
      err: expect.stringContaining("Check the field's name"),
    })
  })

  test('another process resumes a scan from its page token', async () => {
    const first = await ask(peer, ['range', '--prefix', 'GR/', '--reverse', '--keys-only', '--page-size', '1'])
    expect(first.out).toBe('GR/2\n')
    const token = /--page-token (\S+)/.exec(first.err)![1]!
    const second = await ask(peer, ['range', '--page-token', token, '--page-size', '1', '--json'])
    const [entry, { nextPageToken }] = second.out
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line))
    expect(entry).toMatchObject({ key: 'GR/1', value: '{"lat":-2}' })
    expect(await ask(peer, ['range', '--page-token', nextPageToken, '--keys-only'])).toMatchObject({
      out: 'GR/0\n',
      err: '',
    })
  })

  test('del-range needs both ends and a yes', async () => {
    for (const bounds of [['tmp/'], ['--prefix', '']]) {
      expect(await ask(peer, ['del-range', ...bounds, '--yes'])).toMatchObject(failure(2, /--unbounded/))
    }
    const asked = { code: 1, err: expect.stringContaining("Delete 3 of the store's 6 keys") }
    expect(await ask(peer, ['del-range', '--prefix', 'tmp/'])).toMatchObject(asked)
    expect(await db.count()).toBe(6)
    expect(await ask(peer, ['del-range', '--prefix', 'tmp/'], { input: 'yes\n' })).toMatchObject({
      out: 'Deleted 3 keys.\n',
    })
    expect(await db.count()).toBe(3)
  })
})
