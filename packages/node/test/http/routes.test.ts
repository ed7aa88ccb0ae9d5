import { connect } from '@rangewave/client'
import fc from 'fast-check'
import { beforeAll, describe, expect, test } from 'vitest'
import { linesOf, refused, send, startServing } from './serving.js'

let peer: Awaited<ReturnType<typeof startServing>>
let second: typeof peer

beforeAll(async () => {
  peer = await startServing({ replicas: 2 })
  await send(peer, 'PUT /v1/keys/first', { body: '1' })
  second = await startServing({ join: peer.address })
})

const percent = (bytes: Uint8Array) => Buffer.from(bytes).toString('hex').replace(/../g, '%$&')

describe('keys', () => {
  test.each([
    ['%ff', '\xff'],
    ['a%2Fb', 'a/b'],
    ['a//b/', 'a//b/'],
    ['/', '/'],
    ['.', '.'],
    ['..', '..'],
    ['x/../../../livez', 'x/../../../livez'],
    ['%2e%2E/y', '../y'],
    ['%00', '\0'],
    ['%2525', '%25'],
    ['a+b%20c%3F%23', 'a+b c?#'],
    ['back\\slash', 'back\\slash'],
    ['%C3%A9', '\xc3\xa9'],
    ['%ff'.repeat(4096), '\xff'.repeat(4096)],
  ])('path %# names its bytes', async (path, key) => {
    expect(await send(peer, `PUT /v1/keys/${path}`, { body: path })).toMatchObject({ status: 200 })
    expect((await send(second, `GET /v1/keys/${percent(Buffer.from(key, 'latin1'))}`)).text).toBe(path)
    expect((await send(second, `DELETE /v1/keys/${path}`)).json).toEqual({ deleted: true })
    expect(await send(peer, `GET /v1/keys/${path}`)).toMatchObject(refused(404, 'NOT_FOUND'))
  })

  test('the library reads the bytes that HTTP wrote', async () => {
    const db = await connect({ peers: peer.address, valueEncoding: 'view' })
    const property = fc.asyncProperty(fc.uint8Array({ minLength: 1 }), fc.uint8Array(), async (key, value) => {
      const { json } = await send(peer, `PUT /v1/keys/${percent(key)}`, { body: Buffer.from(value) })
      expect(await db.getEntry(key)).toMatchObject({ value: Buffer.from(value), version: json.version })
      expect((await send(second, `GET /v1/keys/${percent(key)}`)).bytes).toEqual(Buffer.from(value))
      await db.del(key)
    })
    await fc.assert(property, { seed: 1, numRuns: 25 }).finally(() => db.close())
  })

  test('a value may have 1 MiB and no more, however it is sent', async () => {
    const body = Buffer.alloc(1024 * 1024, 7)
    expect((await send(peer, 'PUT /v1/keys/big', { body })).status).toBe(200)
    for (const headers of [{}, { 'Transfer-Encoding': 'chunked' }]) {
      const over = await send(peer, 'PUT /v1/keys/big', { body: Buffer.alloc(body.length + 1), headers })
      expect(over).toMatchObject(refused(413, 'TOO_LARGE'))
    }
    expect((await send(peer, 'GET /v1/keys/big')).bytes.equals(body)).toBe(true)
    const head = await send(peer, 'HEAD /v1/keys/big')
    expect(head).toMatchObject({ text: '', headers: { 'content-length': String(body.length) } })
  })

  test('a stored page is served as inert bytes', async () => {
    const html = { 'Content-Type': 'text/html', Accept: 'text/html' }
    await send(peer, 'PUT /v1/keys/page.html', { body: '<script>1</script>', headers: html })
    expect((await send(peer, 'GET /v1/keys/page.html', { headers: html })).headers).toMatchObject({
      'content-type': 'application/octet-stream',
      'x-content-type-options': 'nosniff',
      'content-security-policy': expect.stringContaining('sandbox'),
    })
    expect((await send(peer, 'GET /v1/range?prefix=page')).headers).toMatchObject({
      'content-type': 'application/x-ndjson',
      'x-content-type-options': 'nosniff',
    })
  })

  test('conditions follow the ETag', async () => {
    const status = async (method: string, header: string, tag: string) =>
      (await send(peer, `${method} /v1/keys/cas`, { headers: { [header]: tag } })).status
    expect(await status('PUT', 'If-Match', '*')).toBe(412)
    expect(await status('PUT', 'If-Match', '"0"')).toBe(412)
    expect(await status('PUT', 'If-None-Match', '*')).toBe(200)
    expect(await status('PUT', 'If-None-Match', '*')).toBe(412)
    const etag = (await send(peer, 'GET /v1/keys/cas')).headers.etag!
    expect(await status('GET', 'If-None-Match', `W/${etag}`)).toBe(304)
    expect(await status('GET', 'If-None-Match', '"0"')).toBe(200)
    expect(await status('GET', 'If-Match', '"0"')).toBe(412)
    expect(await status('PUT', 'If-Match', `W/${etag}`)).toBe(412)
    expect(await status('PUT', 'If-Match', '')).toBe(412)
    expect(await status('PUT', 'If-Match', `"0", ${etag}`)).toBe(200)
    expect(await status('DELETE', 'If-Match', etag)).toBe(412)
    expect(await status('DELETE', 'If-Match', '*')).toBe(200)
  })

  test('of many writers with one ETag, one wins', async () => {
    const headers = { 'If-Match': (await send(peer, 'PUT /v1/keys/race')).headers.etag }
    const writers = Array.from({ length: 10 }, (_, n) => send(n % 2 ? peer : second, 'PUT /v1/keys/race', { headers }))
    expect((await Promise.all(writers)).map(({ status }) => status).sort()).toEqual([200, ...Array(9).fill(412)])
  })
})

describe('ranges', () => {
  beforeAll(async () => {
    for (const key of ['r/a', 'r/b%20c', 'r/d', 'r/%ff']) await send(peer, `PUT /v1/keys/${key}`, { body: key })
  })

  test.each([
    ['', ['r/a', 'r/b c', 'r/d', 'ci//']],
    ['gte=r/b+c&lt=r/%ff', ['r/b c', 'r/d']],
    ['gt=r/a&lte=r/d', ['r/b c', 'r/d']],
    ['gt=s', []],
  ])('range and count with %s', async (bounds, keys) => {
    const rows = async (more: string) => linesOf((await send(second, `GET /v1/range?prefix=r/&${bounds}${more}`)).text)
    expect((await rows('')).map(({ key }) => key)).toEqual(keys)
    expect((await rows('&reverse&limit=2')).map(({ key }) => key)).toEqual(keys.toReversed().slice(0, 2))
    expect((await send(second, `GET /v1/count?prefix=r/&${bounds}`)).json).toEqual({ count: keys.length })
  })

  test('rows keep every byte', async () => {
    expect(linesOf((await send(peer, 'GET /v1/range?prefix=r/%ff')).text)).toEqual([
      { key: 'ci//', keyEncoding: 'base64', value: 'r/%ff', version: expect.any(Number) },
    ])
    expect((await send(peer, 'GET /v1/range?prefix=r/a&keysOnly=true')).text).toBe('{"key":"r/a"}\n')
    expect(await send(peer, 'HEAD /v1/range')).toMatchObject({ status: 200, text: '' })
  })
})

test.each([
  ['GET /v1/keys/', 400, 'INVALID_ARGUMENT'],
  ['GET /v1/keys/100%', 400, 'INVALID_ARGUMENT'],
  ['DELETE /v1/keys/first?second', 400, 'INVALID_ARGUMENT'],
  ['GET /v1/keys/a?consistency=some', 400, 'INVALID_ARGUMENT'],
  [`PUT /v1/keys/${'k'.repeat(4097)}`, 413, 'TOO_LARGE'],
  ['GET /v1/range?prefx=a', 400, 'INVALID_ARGUMENT'],
  ['GET /v1/range?limit=-1', 400, 'INVALID_ARGUMENT'],
  ['GET /v1/range?gt=a&gt=b', 400, 'INVALID_ARGUMENT'],
  ['GET /v1/range?reverse=maybe', 400, 'INVALID_ARGUMENT'],
  ['GET /v1/range?consistency=some', 400, 'INVALID_ARGUMENT'],
  ['POST /v1/keys/a', 405, 'INVALID_ARGUMENT'],
  ['GET /v2/keys/a', 404, 'NOT_FOUND'],
  ['GET /../package.json', 404, 'NOT_FOUND'],
])('bad request %# is refused', async (line, status, code) => {
  expect(await send(peer, line)).toMatchObject(refused(status, code))
})

test('status names the peers, and the move that the join made', async () => {
  const { json } = await send(second, 'GET /v1/status')
  expect(json.peers.map(({ id }: { id: string }) => id).sort()).toEqual([peer.id, second.id].sort())
  expect(json.balance.recent).toMatchObject([{ reason: 'join', from: peer.id, to: second.id, lo: json.ranges[1].lo }])
})

test('metrics follow latency, load, moves, elections and replication', async () => {
  const metric = async (name: string) => {
    const lines = (await send(peer, 'GET /metrics')).text.split('\n')
    return Number(
      lines
        .find((line) => line.startsWith(`rangewave_${name} `))
        ?.split(' ')
        .at(-1),
    )
  }
  const db = await connect({ peers: peer.address })
  const served = await metric('keys_served_total')
  await Promise.all(Array.from({ length: 800 }, () => db.get('\0'))).finally(() => db.close())
  expect(await metric('keys_served_total')).toBe(served + 800)
  expect(await metric('load_keys_per_second')).toBeGreaterThan(0)
  expect(await metric('request_seconds_count{method="get"}')).toBeGreaterThan(0)
  expect(await metric('http_request_seconds_count{route="PUT /v1/keys/",status="200"}')).toBeGreaterThan(0)
  expect(await metric('handoffs_total{reason="join"}')).toBe(1)
  expect(await metric('under_replicated_ranges')).toBe(0)

  await second.stop()
  await expect.poll(() => metric('elections_won_total{range="other"}'), { timeout: 20_000 }).toBeGreaterThan(0)
  await expect.poll(async () => (await send(peer, 'GET /readyz')).status, { timeout: 20_000 }).toBe(503)
  expect(await metric('leaderless_copies')).toBeGreaterThan(0)
})
