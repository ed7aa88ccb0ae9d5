import { beforeAll, expect, test } from 'vitest'
import { AS_EVENT_SOURCE, watch } from './events.js'
import { refused, send, startServing } from './serving.js'

let peer: Awaited<ReturnType<typeof startServing>>

beforeAll(async () => void (peer = await startServing()))

const put = async (path: string, body: string | Buffer = 'v') =>
  (await send(peer, `PUT /v1/keys/${path}`, { body })).json.version
const after = (id: string | undefined) => ({ headers: { 'Last-Event-ID': id } })
const cursor = expect.any(String)

test('puts, deletes and expiry are messages whose id is their cursor', async () => {
  await put('a/before')
  const { next, take } = await watch(peer, 'prefix=a/')
  const ready = await next()
  expect(ready).toEqual({ name: undefined, id: cursor, data: { type: 'ready', cursor: ready.id } })
  await put('b/outside')
  const version = await put('a/1', 'one')
  await send(peer, 'DELETE /v1/keys/a/1')
  await put('a/2?ttl=1')
  const first = await next()
  expect(first.data).toEqual({ type: 'put', key: 'a/1', value: 'one', version, cursor: first.id })
  expect(await take(3)).toEqual([
    { type: 'del', key: 'a/1', version: expect.any(Number), expired: false, cursor },
    expect.objectContaining({ type: 'put', key: 'a/2' }),
    { type: 'del', key: 'a/2', version: expect.any(Number), expired: true, cursor },
  ])
})

test.each([
  ['prefix=i/', ['i/1', 'i/2', 'i/3']],
  ['key=i/2', ['i/2']],
  ['gt=i/1&lte=i/3', ['i/2', 'i/3']],
])('the initial rows of %s come before ready', async (query, keys) => {
  for (const key of ['i/1', 'i/2', 'i/3']) await put(key)
  const events = await (await watch(peer, `${query}&initial`)).take(keys.length + 1)
  expect(events.map(({ key, type }) => key ?? type)).toEqual([...keys, 'ready'])
})

test('a cursor resumes, and Last-Event-ID wins over it and over initial', async () => {
  const { id: start } = await (await watch(peer, 'prefix=c/')).next()
  for (const key of ['c/1', 'c/2']) await put(key)
  const events = await (await watch(peer, `cursor=${start}`)).take(3)
  expect(events).toMatchObject([{ key: 'c/1' }, { key: 'c/2' }, { type: 'ready' }])
  const resumed = await watch(peer, `prefix=c/&initial&cursor=${start}`, after(events[0].cursor))
  expect(await resumed.take(2)).toMatchObject([{ key: 'c/2' }, { type: 'ready' }])
})

test('keys and values cannot forge a field, and keep every byte', async () => {
  const { next, take } = await watch(peer, 'prefix=t/')
  await next()
  const text = '\n\nevent: error\rid: 1\r\ndata: {}\n\n\u2028\x1b[2J\0'
  await put(`t/${encodeURIComponent(text)}`, text)
  await put('t/%ff', Buffer.of(0xfe))
  await put('t/empty', '')
  expect(await take(3)).toMatchObject([
    { key: `t/${text}`, value: text },
    { key: 'dC//', keyEncoding: 'base64', value: '/g==', valueEncoding: 'base64' },
    { key: 't/empty', value: '' },
  ])
})

test('the longest bounds fit beside their cursor, in the query and in the header at once', async () => {
  const [lo, hi] = ['%f0', '%f8'].map((byte) => byte.repeat(4096))
  for (const byte of ['%f1', '%f2']) await put(byte.repeat(4096))
  const { id } = await (await watch(peer, `gte=${lo}&lt=${hi}&initial`)).next()
  const resumed = await watch(peer, `gte=${lo}&lt=${hi}&cursor=${id}`, after(id))
  expect(await resumed.take(2)).toMatchObject([{ key: Buffer.alloc(4096, 0xf2).toString('base64') }, { type: 'ready' }])
})

test.each([
  'prefx=a',
  'key=',
  'key=a&prefix=a',
  'gte=b&lt=a',
  'initial=maybe',
  'cursor=',
  'cursor=x',
  'cursor=x%0aid:',
])('%s is a plain 400, also for EventSource', async (query) => {
  expect(await send(peer, `GET /v1/watch?${query}`, AS_EVENT_SOURCE)).toMatchObject(refused(400, 'INVALID_ARGUMENT'))
})

test('a cursor of other keys is 400, and HEAD ends', async () => {
  const { id } = await (await watch(peer, 'prefix=x/')).next()
  expect(await send(peer, 'GET /v1/watch?prefix=y/', after(id))).toMatchObject(refused(400, 'INVALID_ARGUMENT'))
  expect(await send(peer, 'HEAD /v1/watch')).toMatchObject({ status: 200, text: '' })
})

test('a peer that stops ends its streams, and their cursors are gone in another cluster', async () => {
  const other = await startServing()
  const { next, rest } = await watch(other, 'prefix=s/')
  const { id } = await next()
  await other.stop()
  expect(await rest()).toMatchObject([{ name: 'error', id, data: { type: 'error', error: { code: 'UNAVAILABLE' } } }])
  const headers = { ...AS_EVENT_SOURCE.headers, ...after(id).headers }
  expect(await send(peer, 'GET /v1/watch?prefix=s/', { headers })).toMatchObject(refused(410, 'HISTORY_GONE'))
})
