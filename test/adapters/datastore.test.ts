import { noise } from '@chainsafe/libp2p-noise'
import { tcp } from '@libp2p/tcp'
import { yamux } from '@libp2p/yamux'
import { Client } from '@rangewave/client'
import { Key, type KeyQuery } from 'interface-datastore'
import { createLibp2p } from 'libp2p'
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest'
import * as clientModule from '../../packages/client/src/api/client.js'
import { RangewaveDatastore } from '../../src/datastore.js'
import { connect } from '../../src/index.js'
import { all, type OnePeer, startOnePeer } from './one-peer.js'

let cluster: OnePeer

beforeAll(async () => {
  cluster = await startOnePeer()
})
afterAll(() => cluster?.close())

function open(prefix: string): RangewaveDatastore {
  const datastore = new RangewaveDatastore({ peers: cluster.peers, prefix })
  onTestFinished(() => datastore.close())
  return datastore
}

const bytes = (...values: number[]) => Uint8Array.from(values)
const pairs = (...names: string[]) => names.map((name) => ({ key: new Key(name), value: bytes(1) }))
const namesIn = async (datastore: RangewaveDatastore, query: KeyQuery = {}) =>
  (await all(datastore.queryKeys(query))).map((key) => key.toString())

test("a libp2p node's peer store survives a restart", async () => {
  const startNode = async (datastore?: RangewaveDatastore) => {
    const node = await createLibp2p({
      datastore,
      addresses: { listen: ['/ip4/127.0.0.1/tcp/0'] },
      transports: [tcp()],
      connectionEncrypters: [noise()],
      streamMuxers: [yamux()],
    })
    onTestFinished(async () => node.stop())
    return node
  }
  const datastore = open('libp2p')
  const [friend, before] = [await startNode(), await startNode(datastore)]
  await before.dial(friend.getMultiaddrs())
  await before.peerStore.merge(friend.peerId, { metadata: { name: bytes(0xff, 0) } })
  await before.stop()
  await datastore.close()

  const after = await startNode(open('libp2p'))
  const known = (await after.peerStore.all()).find(({ id }) => id.equals(friend.peerId))
  expect([...known!.metadata.get('name')!]).toEqual([0xff, 0])
  // Only the stored address can tell it where the friend is.
  expect((await after.dial(friend.peerId)).status).toBe('open')
})

test('a datastore sees only the keys under its prefix', async () => {
  const [one, ten] = [open('node-1'), open('node-10')]
  await Promise.all([all(one.putMany(pairs('/', '/a', '/ab', '/b'))), all(ten.putMany(pairs('/a')))])
  expect(await namesIn(one)).toEqual(['/', '/a', '/ab', '/b'])
  expect(await namesIn(one, { prefix: '/a' })).toEqual(['/a', '/ab'])
  expect(await namesIn(one, { prefix: '0' })).toEqual([])
  expect(await cluster.db.get('node-10/a')).toBe('\x01')
})

test('the scan takes the prefix, and the limit unless a filter or an order needs more rows', async () => {
  const datastore = open('scan')
  await all(datastore.putMany(pairs('/a', '/b/1', '/b/2', '/b/3', '/b/4', '/c')))
  const scans = vi.spyOn(Client.prototype, 'keys')
  onTestFinished(() => scans.mockRestore())
  const page = { prefix: '/b', offset: 1, limit: 2 }
  expect(await namesIn(datastore, page)).toEqual(['/b/2', '/b/3'])
  expect(await namesIn(datastore, { ...page, filters: [(key) => key.name() !== '1'] })).toEqual(['/b/3', '/b/4'])
  expect(await namesIn(datastore, { ...page, orders: [(a, b) => (a.less(b) ? 1 : -1)] })).toEqual(['/b/3', '/b/2'])
  expect(await namesIn(datastore, { limit: 0 })).toEqual([])
  expect(scans.mock.calls).toEqual([3, Infinity, Infinity].map((limit) => [{ prefix: 'scan/b', limit }]))
  await expect(namesIn(datastore, { offset: -1 })).rejects.toThrow(/offset must be/)
})

test('keys and values may be any bytes, and a value is taken as it is at the call', async () => {
  const datastore = open('bytes')
  const [key, value] = [new Key(bytes(0x2f, 0xff, 0)), bytes(0xfe)]
  const putting = datastore.put(key, value)
  value.fill(0)
  await Promise.all([putting, datastore.put(new Key('/empty'), bytes())])
  expect(await all(datastore.query({}))).toStrictEqual([
    { key: new Key(bytes(...Buffer.from('/empty'))), value: bytes() },
    { key, value: bytes(0xfe) },
  ])
  await expect(datastore.get('/a' as never)).rejects.toThrow(/must be a Key/)
  await expect(datastore.put(key, 'text' as never)).rejects.toThrow(/must be a Uint8Array/)
})

test('a batch is applied whole and in order, once, and is kept after a failure', async () => {
  const datastore = open('batch')
  const [a, b] = [new Key('/a'), new Key('/b')]
  const batch = datastore.batch()
  batch.delete(a)
  batch.put(a, bytes(1))
  batch.put(b, bytes(1))
  batch.delete(b)
  await expect(batch.commit({ signal: AbortSignal.abort() })).rejects.toMatchObject({ name: 'AbortError' })
  await batch.commit()
  expect(await namesIn(datastore)).toEqual(['/a'])
  await datastore.delete(a)
  await batch.commit()

  batch.put(a, bytes(1))
  batch.put(b, new Uint8Array(2 ** 20 + 1))
  await expect(batch.commit()).rejects.toMatchObject({ code: 'TOO_LARGE' })
  expect(await namesIn(datastore)).toEqual([])
})

test("a signal ends a connection's wait and a query under way, with its own reason", async () => {
  const datastore = open('abort')
  const reason = new Error('enough')
  const [connecting, reading] = [new AbortController(), new AbortController()]
  const putting = datastore.put(new Key('/never'), bytes(1), { signal: connecting.signal })
  connecting.abort(reason)
  await expect(putting).rejects.toBe(reason)

  await all(datastore.putMany(pairs('/a', '/b')))
  const rows = datastore.query({}, { signal: reading.signal })
  await rows.next()
  reading.abort(reason)
  await expect(rows.next()).rejects.toBe(reason)
  expect(await namesIn(datastore)).toEqual(['/a', '/b'])
})

test('getMany gives the rows before an absent key, and then fails', async () => {
  const datastore = open('absent')
  await all(datastore.putMany(pairs('/a')))
  const rows = datastore.getMany([new Key('/a'), new Key('/b')])
  expect((await rows.next()).value).toEqual(pairs('/a')[0])
  await expect(rows.next()).rejects.toMatchObject({ name: 'NotFoundError', code: 'ERR_NOT_FOUND' })
})

test('a closed datastore refuses calls until it is opened again', async () => {
  const datastore = open('close')
  await Promise.all([datastore.put(new Key('/a'), bytes(1)), datastore.close()])
  await expect(datastore.has(new Key('/a'))).rejects.toThrow(/closed/)
  await datastore.open()
  expect(await namesIn(datastore)).toEqual(['/a'])
})

test('after a failure to connect, the next call tries again', async () => {
  const client = await connect({ peers: cluster.peers, valueEncoding: 'view' })
  onTestFinished(() => client.close())
  vi.spyOn(clientModule, 'valueEncodingOf').mockImplementationOnce(() => {
    throw new Error('not yet')
  })
  const datastore = new RangewaveDatastore({ client })
  await expect(datastore.open()).rejects.toThrow('not yet')
  expect(await datastore.has(new Key('/a'))).toBe(false)
})

test('a borrowed client stays open, and is refused where it would garble bytes', async () => {
  const client = await connect({ peers: cluster.peers, valueEncoding: 'view' })
  onTestFinished(() => client.close())
  const datastore = new RangewaveDatastore({ client, prefix: 'δανεικό' })
  await all(datastore.putMany(pairs('/ά')))
  expect(await namesIn(datastore)).toEqual(['/ά'])
  await datastore.put(new Key(bytes(0x2f, 0xff)), bytes(1))
  await expect(namesIn(datastore)).rejects.toThrow(/keyEncoding is 'view'/)
  await datastore.close()
  expect(await client.count({ prefix: 'δανεικό/' })).toBe(2)
  await expect(new RangewaveDatastore({ client: cluster.db as never }).open()).rejects.toThrow(
    /valueEncoding is 'view'/,
  )
})
