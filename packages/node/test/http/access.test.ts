import { once } from 'node:events'
import { type AddressInfo, createServer } from 'node:net'
import { deriveToken, generateSecret } from '@rangewave/client'
import { beforeAll, describe, expect, test } from 'vitest'
import { newFolder, refused, send, startServing } from './serving.js'

const READS = [
  'GET /v1/keys/k',
  'GET /v1/range',
  'GET /v1/count',
  'GET /v1/status',
  'GET /metrics',
  'GET /v1/indexes',
  'GET /v1/query/values',
  'GET /v1/search/words?q=a',
  'GET /v1/estimate',
  'GET /v1/quantiles?parts=2',
  'GET /v1/range?snapshot=true',
  'GET /v1/aggregate?field=a&snapshot=true',
]
const WRITES = ['DELETE /v1/keys/k', 'PUT /v1/keys/k']
const OWNER = 'owner=0123456789abcdef'
/** These need more than a token to answer 200, or never end. */
const OTHER_WRITES = [
  'POST /v1/increment/n',
  'POST /v1/batch',
  'PUT /v1/indexes/words',
  'DELETE /v1/indexes/words',
  'POST /v1/locks/l',
  `PUT /v1/locks/l?${OWNER}&ttl=1000`,
  `DELETE /v1/locks/l?${OWNER}`,
]
const ALL = [...READS, ...WRITES, ...OTHER_WRITES, 'GET /v1/watch']

const bearing = (token: string) => ({ headers: { Authorization: `Bearer ${token}` } })

describe('with a secret', () => {
  const secret = generateSecret()
  const [read, write] = [deriveToken(secret, 'read'), deriveToken(secret, 'write')]
  let peer: Awaited<ReturnType<typeof startServing>>

  beforeAll(async () => {
    peer = await startServing({ secret })
    await send(peer, 'PUT /v1/keys/k', { ...bearing(write), body: 'kept' })
    await send(peer, 'PUT /v1/indexes/values', { ...bearing(write), body: '{"prefix":"i/","fields":["a"]}' })
    await send(peer, 'PUT /v1/indexes/words', { ...bearing(write), body: '{"prefix":"i/","text":["a"]}' })
  })

  test.each([...ALL, 'GET /unknown'])('%s refuses all but a token of this cluster', async (line) => {
    const other = generateSecret()
    const wrong = ['', other, deriveToken(other, 'write'), read.replace('read', 'write'), write.slice(0, -1)]
    for (const sending of [{}, { headers: { Authorization: write } }, ...wrong.map(bearing)]) {
      const answer = await send(peer, line, sending)
      expect(answer).toMatchObject({ ...refused(401, 'UNAUTHORIZED'), headers: { 'www-authenticate': /Bearer/ } })
    }
    expect((await send(peer, line.replace('GET', 'HEAD'))).status).toBe(401)
  })

  test('a read token reads, and changes nothing', async () => {
    for (const line of [...WRITES, ...OTHER_WRITES])
      expect(await send(peer, line, bearing(read))).toMatchObject(refused(403, 'UNAUTHORIZED'))
    for (const line of READS) expect((await send(peer, line, bearing(read))).status).toBe(200)
    expect((await send(peer, 'GET /v1/keys/k', bearing(read))).text).toBe('kept')
  })

  test('a write token and the secret do everything, under any host name', async () => {
    for (const token of [write, secret]) {
      const headers = { ...bearing(token).headers, Host: 'db.example' }
      for (const line of [...READS, ...WRITES]) expect((await send(peer, line, { headers })).status).toBe(200)
    }
  })

  test('only a watch takes a token in its query, and only a read-only one', async () => {
    expect((await send(peer, 'HEAD /v1/watch', bearing(write))).status).toBe(200)
    expect((await send(peer, `HEAD /v1/watch?token=${read}`)).status).toBe(200)
    for (const [token, status] of [
      [write, 403],
      [secret, 403],
      [read.slice(0, -1), 401],
      ['', 401],
    ] as const) {
      for (const sending of [{}, bearing(read)]) {
        expect(await send(peer, `GET /v1/watch?token=${token}`, sending)).toMatchObject(refused(status, 'UNAUTHORIZED'))
      }
    }
    for (const line of [...READS, ...WRITES, 'POST /v1/batch', 'GET /v1/watch/']) {
      expect(await send(peer, `${line}${line.includes('?') ? '&' : '?'}token=${read}`)).toMatchObject(
        refused(401, 'UNAUTHORIZED'),
      )
    }
    expect((await send(peer, 'GET /metrics', bearing(read))).text).not.toContain(read)
  })

  test('the probes and the empty page need no token', async () => {
    for (const path of ['/livez', '/readyz']) expect(await send(peer, `GET ${path}`)).toMatchObject({ text: 'ok\n' })
    expect((await send(peer, 'GET /')).text).toContain('<title>Rangewave</title>')
  })
})

describe('with no secret', () => {
  test('foreign hosts and origins are refused on every route', async () => {
    const peer = await startServing()
    const { host } = new URL(peer.url)
    const foreign = [
      ...['other.example', 'localhost.other.example', '127.0.0.1.other.example:80', '192.0.2.1'].map((Host) => ({
        Host,
      })),
      ...['http://other.example', 'null', 'http://127.0.0.1:1', `http://${host}.example`].map((Origin) => ({ Origin })),
    ]
    for (const line of [...ALL, 'GET /', 'OPTIONS /v1/keys/k']) {
      for (const headers of foreign)
        expect(await send(peer, line, { headers })).toMatchObject(refused(403, 'UNAUTHORIZED'))
    }
    for (const [site, status] of Object.entries({
      'cross-site': 403,
      'same-site': 403,
      'same-origin': 200,
      none: 200,
    })) {
      expect((await send(peer, 'HEAD /v1/watch', { headers: { 'Sec-Fetch-Site': site } })).status).toBe(status)
    }
    for (const headers of [{ Host: 'localhost:8080' }, { Host: '[::1]' }, { Origin: `http://${host}` }]) {
      expect((await send(peer, 'GET /v1/count', { headers })).json).toEqual({ count: 0 })
    }
  })

  test('HTTP stays on loopback', async () => {
    await expect(startServing({ http: '0.0.0.0:0' })).rejects.toThrow(/needs a secret.*--insecure/)
  })
})

describe('starting', () => {
  async function holdPort() {
    const holder = createServer().listen(0, '127.0.0.1')
    await once(holder, 'listening')
    const address = `127.0.0.1:${(holder.address() as AddressInfo).port}`
    return { address, free: () => once(holder.close(), 'close') }
  }

  test('a port in use is refused before anything is joined', async () => {
    const [seed, held, data] = [await startServing(), await holdPort(), newFolder()]
    await expect(startServing({ data, join: seed.address, http: held.address })).rejects.toMatchObject({
      code: 'INVALID_ARGUMENT',
      message: expect.stringMatching(/^cannot serve HTTP on .*in use.*--http$/),
    })
    await held.free()
    expect((await send(seed, 'GET /v1/status')).json.peers).toHaveLength(1)
    await startServing({ data, http: held.address })
  })

  test('a peer that waits for its seed is alive and not ready, and frees its port when it gives up', async () => {
    const [http, seed] = [await holdPort(), await holdPort()]
    await Promise.all([http.free(), seed.free()])
    const waiting = { url: `http://${http.address}/` }
    const control = new AbortController()
    const start = startServing({ http: http.address, join: seed.address, signal: control.signal })
    await expect.poll(async () => (await send(waiting, 'GET /livez')).status, { timeout: 20_000 }).toBe(200)
    expect(await send(waiting, 'GET /readyz')).toMatchObject({ status: 503, text: 'not ready\n' })
    expect(await send(waiting, 'GET /v1/keys/k')).toMatchObject(refused(503, 'UNAVAILABLE'))
    control.abort()
    await expect(start).rejects.toMatchObject({ code: 'ABORTED' })
    await expect(send(waiting, 'GET /livez')).rejects.toMatchObject({ code: 'ECONNREFUSED' })
  })
})
