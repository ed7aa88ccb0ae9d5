import { once } from 'node:events'
import { type IncomingMessage, type OutgoingHttpHeaders, request } from 'node:http'
import { connect } from 'node:net'
import { text } from 'node:stream/consumers'
import { deriveToken, generateSecret } from '@rangewave/client'
import { beforeAll, describe, expect, test } from 'vitest'
import { linesOf, refused, send, startServing } from './serving.js'

const CONTROLS = '\x1b\x7f\x9b\u202e\u2028'

let peer: Awaited<ReturnType<typeof startServing>>
let etag: string

beforeAll(async () => {
  peer = await startServing({ zone: CONTROLS })
  etag = (await send(peer, 'PUT /v1/keys/kept', { body: 'safe' })).headers.etag!
})

describe('Expect: 100-continue', () => {
  /** Every status that a PUT gets. Its body goes only after a 100, once `meanwhile` is done. */
  async function statuses(url: string, key: string, headers: OutgoingHttpHeaders, meanwhile = async () => {}) {
    const seen: unknown[] = []
    const path = `/v1/keys/${key}`
    const put = request(url, { method: 'PUT', path, agent: false, headers: { ...headers, Expect: '100-continue' } })
    put.on('continue', () => {
      seen.push(100)
      void meanwhile().then(() => put.end('body'))
    })
    const [response] = (await once(put, 'response')) as [IncomingMessage]
    put.destroy()
    return [...seen, response.statusCode]
  }

  test.each([
    ['a body that is too large', 'kept', { 'Content-Length': 2 ** 20 + 1 }, 413],
    ['a key that is too long', 'k'.repeat(4097), {}, 413],
    ['an empty key', '', {}, 400],
    ['a parameter', 'kept?x', {}, 400],
    ['a part of a value', 'kept', { 'Content-Range': 'bytes 0-3/8' }, 400],
    ['a content coding', 'kept', { 'Content-Encoding': 'gzip' }, 415],
    ['a transfer coding', 'kept', { 'Transfer-Encoding': 'gzip, chunked' }, 501],
    ['a malformed condition', 'kept', { 'If-Match': '"1' }, 400],
    ['a failed condition', 'kept', { 'If-None-Match': '*' }, 412],
    ['a foreign site', 'kept', { Origin: 'http://other.example' }, 403],
  ])('%s is refused before the body is asked for', async (...[, key, headers, status]) => {
    expect(await statuses(peer.url, key, headers)).toEqual([status])
  })

  test('so is a token that is missing or only reads', async () => {
    const secret = generateSecret()
    const { url } = await startServing({ secret })
    expect(await statuses(url, 'k', {})).toEqual([401])
    expect(await statuses(url, 'k', { Authorization: `Bearer ${deriveToken(secret, 'read')}` })).toEqual([403])
    expect(await statuses(url, 'k', { Authorization: `Bearer ${secret}` })).toEqual([100, 200])
  })

  test('a condition is judged again once the body is there', async () => {
    const overtake = async () => void (await send(peer, 'PUT /v1/keys/raced', { body: 'first' }))
    expect(await statuses(peer.url, 'raced', { 'If-None-Match': '*' }, overtake)).toEqual([100, 412])
    expect((await send(peer, 'GET /v1/keys/raced')).text).toBe('first')
  })
})

describe('a target in absolute form', () => {
  test('names the same bytes as its path and query', async () => {
    await send(peer, `PUT ${peer.url}v1/keys/a/../%ff`, { body: 'v' })
    expect((await send(peer, 'GET /v1/keys/a%2F..%2F%ff')).text).toBe('v')
    expect((await send(peer, 'GET HTTP://LOCALHOST/v1/count?prefix=a/')).json).toEqual({ count: 1 })
    expect((await send(peer, 'GET http://localhost')).text).toContain('<title>Rangewave</title>')
  })

  test('is guarded by its own host, whatever Host says', async () => {
    const status = async (host: string, headers = {}) =>
      (await send(peer, `GET http://${host}/v1/keys/kept`, { headers })).status
    expect(await status('other.example')).toBe(403)
    expect(await status('localhost', { Host: 'other.example' })).toBe(200)
    expect(await status('localhost', { Host: 'other.example', Origin: 'http://other.example' })).toBe(403)
    for (const host of ['localhost@other.example', 'other.example@localhost', '']) expect(await status(host)).toBe(400)
  })
})

test('two Host lines are refused', async () => {
  const socket = connect(Number(new URL(peer.url).port), '127.0.0.1')
  socket.write('GET /livez HTTP/1.1\r\nHost: localhost\r\nHost: other.example\r\nConnection: close\r\n\r\n')
  expect(await text(socket)).toMatch(/^HTTP\/1.1 400.*INVALID_ARGUMENT/s)
})

test.each([
  ['"a,b", TAG', 304],
  [',, "a" ,\t, W/TAG,', 304],
  ['"caf\xe9\xa0",TAG', 304],
  ['"", "\\", TAG', 304],
  ['"0,BARE,0"', 200],
  [',', 200],
  ['TAG TAG', 400],
  ['TAG, "', 400],
  ['TAG, *', 400],
])('the ETag list %s gives %i', async (list, status) => {
  const headers = { 'If-None-Match': list.replaceAll('TAG', etag).replace('BARE', etag.slice(1, -1)) }
  expect((await send(peer, 'GET /v1/keys/kept', { headers })).status).toBe(status)
})

test('Allow has HEAD wherever it has GET', async () => {
  expect((await send(peer, 'POST /v1/keys/kept')).headers.allow).toBe('GET, HEAD, PUT, DELETE')
  expect((await send(peer, 'POST /v1/range')).headers.allow).toBe('GET, HEAD')
})

test('the only content coding is identity', async () => {
  const put = (coding: string) => send(peer, 'PUT /v1/keys/coded', { headers: { 'Content-Encoding': coding } })
  expect(await put('identity, br')).toMatchObject({
    ...refused(415, 'INVALID_ARGUMENT'),
    headers: { 'accept-encoding': 'identity' },
  })
  expect((await put('Identity')).status).toBe(200)
})

test('JSON replies escape what could drive a terminal, and parse to the same text', async () => {
  await send(peer, `PUT /v1/keys/c/${encodeURIComponent(CONTROLS)}`, { body: CONTROLS })
  const [rows, status] = [await send(peer, 'GET /v1/range?prefix=c/'), await send(peer, 'GET /v1/status')]
  expect(linesOf(rows.text)).toMatchObject([{ key: `c/${CONTROLS}`, value: CONTROLS }])
  expect(status.json.peers).toMatchObject([{ zone: CONTROLS }])
  for (const reply of [rows, status]) expect(reply.text).toMatch(/^[ -~]+\n?$/)
})
