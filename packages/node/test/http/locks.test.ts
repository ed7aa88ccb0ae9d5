import { afterAll, beforeAll, expect, test } from 'vitest'
import { serveWith, startBare } from './in-process.js'
import { refused, send } from './serving.js'

/** No lease of this length lapses during a test. */
const ttl = 600_000
const PATIENT = { timeout: 20_000, interval: 10 }

let bare: Awaited<ReturnType<typeof startBare>>

beforeAll(async () => void (bare = await startBare()))
afterAll(() => bare.peer.stop())

const places = (key: string) =>
  expect.poll(() => bare.components.replicas.primaries()[0]!.replica.range.locks.livePlaces(key).length, PATIENT)

test('holders follow each other in turn, with rising tokens, and waiters crowd out no release', async () => {
  const server = await serveWith(bare.components, { requestsMax: 1, lockWaitsMax: 2 })
  const acquire = () => send(server, `POST /v1/locks/a/%ff?ttl=${ttl}`)
  const renew = (owner: string) => send(server, `PUT /v1/locks/a/%ff?owner=${owner}&ttl=${ttl}`)
  let held = (await acquire()).json
  expect(held).toEqual({ owner: expect.any(String), token: expect.any(Number), ttl })
  const waiters = []
  for (const count of [2, 3]) {
    waiters.push(acquire())
    await places('a/\xff').toBe(count)
  }
  expect(await acquire()).toMatchObject(refused(429, 'OVERLOADED'))
  for (const waiter of waiters) {
    expect((await renew(held.owner)).json).toEqual(held)
    expect(await server.status(`DELETE /v1/locks/a/%ff?owner=${held.owner}`)).toBe(204)
    expect(await renew(held.owner)).toMatchObject(refused(409, 'CONFLICT'))
    const { json } = await waiter
    expect(json.token).toBeGreaterThan(held.token)
    held = json
  }
})

test('a waiter gives up its place when it disconnects, times out, or its server closes', async () => {
  const server = await serveWith(bare.components)
  const holder = await bare.db.lock('b', { ttl })
  const waiter = await server.raw(`POST /v1/locks/b?ttl=${ttl} HTTP/1.1\r\nHost: localhost\r\n\r\n`)
  await places('b').toBe(2)
  waiter.destroy()
  await places('b').toBe(1)
  expect(await send(server, 'POST /v1/locks/b?ttl=400&timeout=1000')).toMatchObject(refused(409, 'CONFLICT'))
  await places('b').toBe(1)
  const last = send(server, `POST /v1/locks/b?ttl=${ttl}`)
  await places('b').toBe(2)
  await server.close()
  expect(await last).toMatchObject(refused(503, 'UNAVAILABLE'))
  await places('b').toBe(1)
  await holder.release()
})

test('a lock that is not renewed lapses, and a wait outlasts the timeout for silent connections', async () => {
  const server = await serveWith(bare.components, { silenceTimeoutMs: 300 })
  const first = (await send(server, 'POST /v1/locks/c?ttl=800')).json
  const second = (await send(server, 'POST /v1/locks/c')).json
  expect(second).toMatchObject({ token: expect.toSatisfy((token) => token > first.token), ttl: 10_000 })
})

test.each([
  'POST /v1/locks/',
  'POST /v1/locks/k?ttl=99',
  'POST /v1/locks/k?timeout=0',
  'POST /v1/locks/k?owner=0123456789abcdef',
  'PUT /v1/locks/k?owner=0123456789abcdef',
  'PUT /v1/locks/k?ttl=1000',
  'DELETE /v1/locks/k',
  'DELETE /v1/locks/k?owner=me',
])('%s is refused', async (line) => {
  expect(await send(await serveWith(bare.components), line)).toMatchObject(refused(400, 'INVALID_ARGUMENT'))
})
