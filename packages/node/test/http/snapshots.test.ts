import { text } from 'node:stream/consumers'
import { Client } from '@rangewave/client'
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest'
import { serveWith, startBare } from './in-process.js'
import { linesOf, open, refused, send } from './serving.js'

/** Together far more than the sockets' buffers hold. */
const ROWS = 400
const VALUE = 'v'.repeat(64 * 1024)
const PATIENT = { timeout: 20_000 }

let bare: Awaited<ReturnType<typeof startBare>>

beforeAll(async () => {
  bare = await startBare()
  await bare.db.putMany(Array.from({ length: ROWS }, (_, n) => ({ key: `row/${100 + n}`, value: VALUE })))
  await bare.db.putMany([1, 2, 6].map((n) => ({ key: `sum/${n}`, value: JSON.stringify({ n }) })))
})

afterAll(() => bare.peer.stop())

/** Gives a function that tells whether each snapshot that the test has opened is `open` or `CLOSED`. */
function followSnapshots() {
  const spy = vi.spyOn(Client.prototype, 'snapshot')
  onTestFinished(() => spy.mockRestore())
  const stateOf = async ({ value }: (typeof spy.mock.results)[number]) =>
    (await value).getMany([]).then(
      () => 'open',
      ({ code }: { code: string }) => code,
    )
  return () => Promise.all(spy.mock.results.map(stateOf))
}

test('a range shows no write that was made while it was being read', async () => {
  const states = followSnapshots()
  const response = await open(await serveWith(bare.components), 'GET /v1/range?prefix=row/&snapshot=true')
  await bare.db.put('row/999', 'late')
  const rows = linesOf(await text(response))
  expect([rows.length, rows.at(-1).key]).toEqual([ROWS, 'row/499'])
  await expect.poll(states, PATIENT).toEqual(['CLOSED'])
})

test('a snapshot counts as a scan, and is closed when its caller goes', async () => {
  const states = followSnapshots()
  const server = await serveWith(bare.components, { scansMax: 1 })
  const response = await open(server, 'GET /v1/range?snapshot=true')
  for (const path of ['range', 'count?snapshot=true', 'aggregate?field=n', 'query/any', 'search/any?q=a']) {
    expect(await send(server, `GET /v1/${path}`)).toMatchObject(refused(429, 'OVERLOADED'))
  }
  expect(await states()).toEqual(['open'])
  response.destroy()
  await expect.poll(() => server.status('GET /v1/range?limit=1'), PATIENT).toBe(200)
  expect(await states()).toEqual(['CLOSED'])
})

test.each([
  ['range?prefix=sum/&reverse&keysOnly&limit=1', { key: 'sum/6' }],
  ['count?gt=sum/1', { count: 2 }],
  ['aggregate?prefix=sum/&field=n', { count: 3, skipped: 0, sum: 9, min: 1, max: 6, mean: 3 }],
])('%s gives the same with a snapshot as without', async (path, expected) => {
  const states = followSnapshots()
  const server = await serveWith(bare.components)
  for (const snapshot of [false, true]) {
    expect(JSON.parse((await send(server, `GET /v1/${path}&snapshot=${snapshot}`)).text)).toEqual(expected)
  }
  await expect.poll(states, PATIENT).toEqual(['CLOSED'])
})

test.each(['range?snapshot=true&consistency=stale', 'count?snapshot=yes', 'aggregate', 'aggregate?snapshot&field='])(
  '%s is refused before a snapshot is opened',
  async (path) => {
    const states = followSnapshots()
    const answer = await send(await serveWith(bare.components), `GET /v1/${path}`)
    expect(answer).toMatchObject(refused(400, 'INVALID_ARGUMENT'))
    expect(await states()).toEqual([])
  },
)
