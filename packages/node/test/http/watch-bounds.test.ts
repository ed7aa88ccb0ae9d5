import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { AS_EVENT_SOURCE, readerOf, watch } from './events.js'
import { serveWith, startBare } from './in-process.js'
import { open, refused, send } from './serving.js'

/** Together far more than the sockets' buffers and the history hold. */
const ROWS = 400
const VALUE = 'v'.repeat(64 * 1024)
const PATIENT = { timeout: 20_000 }

let bare: Awaited<ReturnType<typeof startBare>>

beforeAll(async () => void (bare = await startBare({ historyBytesMax: 1024 * 1024 })))
afterAll(() => bare.peer.stop())

const TRY_AGAIN = (code: string) => new RegExp(`^retry: 1000\\nevent: error\\n(id: .*\\n)?data: .*"${code}".*\\n\\n$`)

test('while the peer starts, EventSource is told to come back with the id that it had, and others get 503', async () => {
  const server = await serveWith(undefined)
  const headers = { ...AS_EVENT_SOURCE.headers, 'Last-Event-ID': 'kept' }
  const answer = await send(server, 'GET /v1/watch', { headers })
  expect(answer).toMatchObject({ status: 200, text: expect.stringMatching(TRY_AGAIN('UNAVAILABLE')) })
  expect(answer.text).toContain('\nid: kept\n')
  expect(await send(server, 'GET /v1/watch')).toMatchObject(refused(503, 'UNAVAILABLE'))
})

test.each([{ watchesMax: 2 }, { connectionsMax: 8 }])(
  'with %j, two watches leave room for the rest',
  async (limits) => {
    const server = await serveWith(bare.components, { ...limits, requestsMax: 1 })
    const [first] = [await watch(server, 'key=a'), await watch(server, 'key=b')]
    expect(await send(server, 'GET /v1/watch')).toMatchObject(refused(429, 'OVERLOADED'))
    expect((await send(server, 'GET /v1/watch', AS_EVENT_SOURCE)).text).toMatch(TRY_AGAIN('OVERLOADED'))
    expect(await server.status('PUT /v1/keys/k')).toBe(200)
    first.response.destroy()
    await expect.poll(() => server.status('HEAD /v1/watch?key=a'), PATIENT).toBe(200)
  },
)

test('a quiet watch gets comments', async () => {
  const response = await open(await serveWith(bare.components, { heartbeatMs: 10 }), 'GET /v1/watch?key=quiet')
  let comments = 0
  for await (const line of createInterface({ input: response })) if (line === ': alive' && ++comments === 2) break
  response.destroy()
  expect(comments).toBe(2)
})

test('a reader who falls out of the history gets no gap, then an error, then 410', async () => {
  const server = await serveWith(bare.components)
  const response = await open(server, 'GET /v1/watch?prefix=row/')
  const keys = Array.from({ length: ROWS }, (_, n) => `row/${1000 + n}`)
  for (const key of keys) await bare.db.put(key, VALUE)
  const [ready, ...events] = await readerOf(response).rest()
  const last = events.pop()!
  expect(events.map(({ data }) => data.key)).toEqual(keys.slice(0, events.length))
  expect(last).toMatchObject({ name: 'error', id: 'gone', data: { error: { code: 'HISTORY_GONE' } } })
  for (const id of [last.id, ready!.id]) {
    const headers = { ...AS_EVENT_SOURCE.headers, 'Last-Event-ID': id }
    expect(await send(server, 'GET /v1/watch?prefix=row/', { headers })).toMatchObject(refused(410, 'HISTORY_GONE'))
  }
})

test('a stuck reader holds its initial rows back, and is dropped', async () => {
  const server = await serveWith(bare.components, { watchesMax: 1, silenceTimeoutMs: 300, heartbeatMs: 20 })
  const { self } = bare.components.context
  const before = self.served
  await open(server, 'GET /v1/watch?prefix=row/&initial')
  await expect.poll(() => server.status('HEAD /v1/watch?key=a'), PATIENT).toBe(200)
  expect(self.served - before).toBeLessThan(ROWS / 2)
})

test('open watches do not keep the server from closing', async () => {
  const server = await serveWith(bare.components, { lingerMs: 2 ** 30 })
  const reader = await server.raw('GET /v1/watch?key=a HTTP/1.1\r\nHost: localhost\r\n\r\n')
  await once(reader, 'data')
  await server.close()
})
