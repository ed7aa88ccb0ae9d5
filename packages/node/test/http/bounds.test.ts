import { once } from 'node:events'
import { text } from 'node:stream/consumers'
import { afterAll, beforeAll, expect, test } from 'vitest'
import type { HttpLimits } from '../../src/http/limits.js'
import type { PeerComponents, PeerProcess } from '../../src/index.js'
import { serveWith, startBare } from './in-process.js'
import { linesOf, open, refused, send } from './serving.js'

/** Together far more than the sockets' buffers hold. */
const ROWS = 400
const VALUE = 'v'.repeat(64 * 1024)
const PATIENT = { timeout: 20_000 }

let peer: PeerProcess
let components: PeerComponents

beforeAll(async () => {
  const bare = await startBare()
  peer = bare.peer
  components = bare.components
  await bare.db.putMany(Array.from({ length: ROWS }, (_, n) => ({ key: `row/${n}`, value: VALUE })))
})

afterAll(() => peer.stop())

const serve = (limits?: Partial<HttpLimits>) => serveWith(components, limits)

const HALF_A_PUT = 'PUT /v1/keys/half HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\n12345'

test('a long scan arrives whole', async () => {
  expect(linesOf((await send(await serve(), 'GET /v1/range')).text)).toHaveLength(ROWS)
})

test('scans are bounded, and a vanished reader frees all that it asked for', async () => {
  const server = await serve({ scansMax: 2 })
  const reader = await server.raw('GET /v1/range HTTP/1.1\r\nHost: localhost\r\n\r\n'.repeat(2))
  await once(reader, 'readable')
  expect(await send(server, 'GET /v1/range?limit=1')).toMatchObject(refused(429, 'OVERLOADED'))
  expect(await server.status('GET /v1/keys/row/1')).toBe(200)
  reader.destroy()
  const two = async () => {
    const responses = [await open(server, 'GET /v1/range'), await open(server, 'GET /v1/range')]
    return responses.map((response) => response.destroy().statusCode)
  }
  await expect.poll(two, PATIENT).toEqual([200, 200])
})

test('a stuck reader holds its scan back, is dropped, and can tell', async () => {
  const server = await serve({ scansMax: 1, silenceTimeoutMs: 500 })
  const before = components.context.self.served
  const stuck = await open(server, 'GET /v1/range')
  await expect.poll(() => server.status('GET /v1/range?limit=1'), PATIENT).toBe(200)
  expect(components.context.self.served - before).toBeLessThan(ROWS / 2)
  await expect(text(stuck)).rejects.toMatchObject({ code: 'ECONNRESET' })
})

test('requests are bounded, probes still answer, and half a body writes nothing', async () => {
  const server = await serve({ requestsMax: 1 })
  const writer = await server.raw(HALF_A_PUT)
  await expect.poll(() => server.status('GET /v1/keys/half'), PATIENT).toBe(429)
  expect(await server.status('GET /livez')).toBe(200)
  writer.destroy()
  await expect.poll(() => server.status('GET /v1/keys/half'), PATIENT).toBe(404)
})

test('the bytes of batches under way are bounded', async () => {
  const server = await serve({ batchesBytesMax: 10 })
  const headers = 'Host: localhost\r\nContent-Length: 10\r\nExpect: 100-continue'
  const writer = await server.raw(`POST /v1/batch HTTP/1.1\r\n${headers}\r\n\r\n`)
  await once(writer, 'data')
  const status = async () => (await send(server, 'POST /v1/batch', { body: '[]' })).status
  expect(await status()).toBe(429)
  writer.destroy()
  await expect.poll(status, PATIENT).toBe(200)
})

test('a request that never ends is cut off', async () => {
  const server = await serve({ requestTimeoutMs: 300 })
  expect(await text(await server.raw(HALF_A_PUT))).toMatch(/^HTTP\/1.1 408/)
})

test('connections are bounded', async () => {
  const server = await serve({ connectionsMax: 1 })
  const holder = await server.raw('')
  await expect(server.status('GET /livez')).rejects.toThrow()
  holder.destroy()
  await expect.poll(() => server.status('GET /livez'), PATIENT).toBe(200)
})

test('HTTP/1.0, which could not tell a broken stream, gets none', async () => {
  const server = await serve()
  expect(await text(await server.raw('GET /v1/range HTTP/1.0\r\nHost: localhost\r\n\r\n'))).toMatch(/^HTTP\/1.1 505/)
})

test('a failure in mid-stream is the last line, and breaks the response', async () => {
  const server = await serve()
  const response = await open(server, 'GET /v1/range')
  await peer.stop()
  let received = ''
  const [error] = await once(
    response.on('data', (chunk) => (received += chunk)),
    'error',
  )
  expect(error.code).toBe('ECONNRESET')
  expect(linesOf(received).at(-1)).toMatchObject({ error: { code: 'UNAVAILABLE' } })
  expect(await send(server, 'GET /v1/range')).toMatchObject(refused(503, 'UNAVAILABLE'))
})
