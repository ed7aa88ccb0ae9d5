import Keyv, { type KeyvOptions, type KeyvStoreAdapter } from 'keyv'
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest'
import { connect } from '../../src/index.js'
import { RangewaveKeyv } from '../../src/keyv.js'
import { all, type OnePeer, startOnePeer } from './one-peer.js'

const HOUR_MS = 3_600_000

let cluster: OnePeer

beforeAll(async () => {
  cluster = await startOnePeer()
})
afterAll(() => cluster?.close())

function open(prefix: string, options: KeyvOptions = {}): Keyv {
  const store: KeyvStoreAdapter = new RangewaveKeyv({ peers: cluster.peers, prefix })
  const keyv = new Keyv(store, { throwOnErrors: true, ...options })
  onTestFinished(() => keyv.disconnect())
  return keyv
}

test("a ttl is the row's own, so the row goes though nobody reads it", async () => {
  const keyv = open('ttl/')
  const expires = async (key: string) => 'ttl' in (await cluster.db.getEntry(`ttl/keyv/keyv:${key}`))!
  await keyv.set('hour', 1, HOUR_MS)
  await keyv.set('cleared', 1, HOUR_MS)
  await keyv.set('cleared', 1)
  await keyv.setMany([
    { key: 'many', value: 1, ttl: HOUR_MS },
    { key: 'zero', value: 1, ttl: 0 },
    { key: 'endless', value: 1, ttl: Infinity },
  ])
  const lasting = ['hour', 'many', 'cleared', 'zero', 'endless']
  expect(await Promise.all(lasting.map(expires))).toEqual([true, true, false, false, false])

  await Promise.all([keyv.set('brief', 1, 0.5), keyv.set('past', 1, -5)])
  await vi.waitUntil(async () => (await cluster.db.count({ prefix: 'ttl/' })) === lasting.length, 60_000)
})

test.each([true, false])('with useKeyPrefix %s, clear and iterator keep to their namespace', async (useKeyPrefix) => {
  const prefix = `apart-${useKeyPrefix}/`
  const namespaces = [undefined, 'a', 'a:b', 'a/b', 'a%2Fb', 'ab', 'ά']
  // Keyv's own iterator cuts a namespace off at the first colon, so only the values are compared.
  const valuesOf = async (keyv: Keyv) => (await all(keyv.iterator!(undefined))).map(([, value]) => value)
  const caches = namespaces.map((namespace) => open(prefix, { namespace, useKeyPrefix }))
  await cluster.db.put(`${prefix}stranger`, 'stays')
  await Promise.all(caches.map((keyv, index) => keyv.set('b/key', index)))
  for (const [index, keyv] of caches.entries()) {
    expect(await valuesOf(keyv)).toEqual([index])
    await keyv.clear()
    expect(await cluster.db.count({ prefix })).toBe(caches.length - index)
  }
})

test('the many-key calls answer for each key', async () => {
  const keyv = open('many/')
  const keys = Array.from({ length: 1500 }, (_, index) => `κ${index}`).sort()
  expect(await keyv.setMany(keys.map((key) => ({ key, value: key })))).toEqual(keys.map(() => true))
  expect(await keyv.getMany(['absent', ...keys])).toEqual([undefined, ...keys])
  expect(await keyv.hasMany(['κ1', 'absent'])).toEqual([true, false])
  expect(await all(keyv.iterator!(undefined))).toEqual(keys.map((key) => [key, key]))
  expect(await keyv.deleteMany(['κ1', 'κ1', 'κ2'])).toBe(true)
  expect(await keyv.deleteMany(keys)).toBe(false)
  expect(await cluster.db.count({ prefix: 'many/' })).toBe(0)
})

test('a failure reaches the listeners once, and a failed get is a miss', async () => {
  const keyv = new Keyv(new RangewaveKeyv({ peers: cluster.peers, secret: 'f'.repeat(64) }))
  const codes: string[] = []
  keyv.on('error', ({ code }) => codes.push(code))
  expect([await keyv.get('a'), await keyv.set('a', 1)]).toEqual([undefined, false])
  expect(codes).toEqual(['UNAUTHORIZED', 'UNAUTHORIZED'])
  await keyv.disconnect()
  await expect(open('raw/', { serialize: undefined }).set('a', 1)).rejects.toThrow(/must give a string/)
})

test('disconnect waits for calls under way, refuses later ones, and leaves other adapters connected', async () => {
  const [first, second] = [open('end/'), open('end/')]
  await second.get('a')
  await Promise.all([first.store.set('keyv:a', '{"value":1}'), first.disconnect()])
  await expect(first.get('a')).rejects.toThrow(/closed/)
  expect(await second.get('a')).toBe(1)
})

test('a borrowed client stays open, and one that would store JSON is refused', async () => {
  const keyv = new Keyv(new RangewaveKeyv({ client: cluster.db, prefix: 'lent/' }))
  await keyv.set('ά', 'β')
  expect(await all(keyv.iterator!(undefined))).toEqual([['ά', 'β']])
  await keyv.disconnect()
  expect(await open('lent/').get('ά')).toBe('β')
  expect(await cluster.db.get('probe')).toBeUndefined()

  const client = await connect({ peers: cluster.peers, valueEncoding: 'json' })
  onTestFinished(() => client.close())
  await expect(new RangewaveKeyv({ client: client as never }).set('a', '1')).rejects.toThrow(/'utf8' or 'view'/)
})

test('bad options are refused at once', () => {
  const { peers, db } = cluster
  for (const [options, message] of [
    ['127.0.0.1:7400', /go in an object/],
    [{}, /at least one peer/],
    [{ peers, prefx: 'a/' }, /write prefix/],
    [{ peers, namespace: 'a' }, /no option "namespace"/],
    [{ peers, prefix: 1 }, /prefix must be/],
    [{ peers, timeout: 0 }, /timeout must be/],
    [{ peers, client: db }, /not both/],
    [{ client: Promise.resolve(db) }, /await connect/],
  ] as const) {
    expect(() => new RangewaveKeyv(options as never)).toThrow(message)
  }
})
