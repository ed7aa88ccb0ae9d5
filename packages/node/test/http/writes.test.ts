import { beforeAll, describe, expect, test } from 'vitest'
import { linesOf, refused, send, startServing } from './serving.js'

let peer: Awaited<ReturnType<typeof startServing>>

beforeAll(async () => void (peer = await startServing()))

const HOUR_MS = 3_600_000
const INVALID = refused(400, 'INVALID_ARGUMENT')

const get = (key: string) => send(peer, `GET /v1/keys/${key}`)
const ttlOf = async (key: string) => (await get(key)).headers['rangewave-ttl']
const batch = (operations: unknown) => send(peer, 'POST /v1/batch', { body: JSON.stringify(operations) })
const aboutAnHour = expect.toSatisfy((ttl) => Number(ttl) > HOUR_MS / 2 && Number(ttl) < HOUR_MS + 1000)

describe('expiry', () => {
  test('only rows that expire show their time left, and a put without a ttl clears it', async () => {
    await send(peer, `PUT /v1/keys/e/1?ttl=${HOUR_MS}`, { headers: { 'If-None-Match': '*' } })
    await send(peer, 'PUT /v1/keys/e/2')
    expect([await ttlOf('e/1'), await ttlOf('e/2')]).toEqual([aboutAnHour, undefined])
    const rows = linesOf((await send(peer, 'GET /v1/range?prefix=e/')).text)
    expect(rows.map(({ ttl }) => ttl)).toEqual([aboutAnHour, undefined])
    await send(peer, 'PUT /v1/keys/e/1')
    expect(await ttlOf('e/1')).toBeUndefined()
  })

  test.each(['0', '-1', '1.5', '5s', '', '9'.repeat(15)])('a ttl of "%s" writes nothing', async (ttl) => {
    expect(await send(peer, `PUT /v1/keys/never?ttl=${ttl}`)).toMatchObject(INVALID)
    expect((await get('never')).status).toBe(404)
  })
})

describe('increment', () => {
  test('counts every call, up and down', async () => {
    await Promise.all(Array.from({ length: 20 }, () => send(peer, `POST /v1/increment/n/%ff?ttl=${HOUR_MS}`)))
    const { json, headers } = await send(peer, 'POST /v1/increment/n/%ff?by=-25', {
      headers: { 'Transfer-Encoding': 'chunked' },
    })
    expect([json.value, headers.etag]).toEqual([-5, `"${json.version}"`])
    expect(await get('n/%ff')).toMatchObject({
      text: '-5',
      headers: { etag: headers.etag, 'rangewave-ttl': aboutAnHour },
    })
  })

  test('refuses what it would ignore or could not add', async () => {
    await send(peer, 'PUT /v1/keys/word', { body: 'red' })
    for (const path of ['word', 'm?by=1.5', 'm?by=', 'm?by=9007199254740992', 'm?amount=1', '']) {
      expect(await send(peer, `POST /v1/increment/${path}`)).toMatchObject(INVALID)
    }
    const chunked = { body: '5', headers: { 'Transfer-Encoding': 'chunked' } }
    for (const sending of [{ body: '5' }, chunked, { headers: { 'If-Match': '"1"' } }]) {
      expect(await send(peer, 'POST /v1/increment/m', sending)).toMatchObject(INVALID)
    }
    expect(await send(peer, 'GET /v1/increment/m')).toMatchObject({ status: 405, headers: { allow: 'POST' } })
    expect((await get('m')).status).toBe(404)
  })
})

describe('batch', () => {
  test('puts, deletes and checks, and gives the versions', async () => {
    const { version } = (await send(peer, 'PUT /v1/keys/b/old')).json
    const { json } = await batch([
      { type: 'put', key: 'b/new', value: 'é', ifAbsent: true, ttl: HOUR_MS },
      { type: 'del', key: 'b/old', ifVersion: version },
      { type: 'check', key: 'b/none', ifAbsent: true },
      { type: 'put', key: 'Yi//', keyEncoding: 'base64', value: '/g==', valueEncoding: 'base64' },
    ])
    expect(json.versions).toEqual([expect.any(Number), null, null, expect.any(Number)])
    expect(await get('b/new')).toMatchObject({
      text: 'é',
      headers: { etag: `"${json.versions[0]}"`, 'rangewave-ttl': aboutAnHour },
    })
    expect((await get('b/%ff')).bytes).toEqual(Buffer.of(0xfe))
    expect((await get('b/old')).status).toBe(404)
    expect((await batch([])).json).toEqual({ versions: [] })
  })

  test('names the condition that failed, and changes nothing', async () => {
    const key = { key: 'Zv8=', keyEncoding: 'base64' }
    const answer = await batch([
      { type: 'put', key: 'f/1', value: '' },
      { type: 'check', ...key, ifVersion: 7 },
    ])
    expect(answer).toMatchObject({ status: 412, json: { error: { code: 'CONDITION_FAILED', index: 1, ...key } } })
    expect((await get('f/1')).status).toBe(404)
  })

  test.each([
    null,
    { type: 'get', key: 'k' },
    { type: 'put', key: 'k' },
    { type: 'put', key: 'k', value: 5 },
    { type: 'put', key: 'k', value: '\ud800' },
    { type: 'put', key: 'k', value: '', ttl: '5' },
    { type: 'put', key: 'k', value: '', version: 5 },
    { type: 'put', key: 'k', value: '!', valueEncoding: 'base64' },
    { type: 'del', key: 'ff', keyEncoding: 'hex' },
    { type: 'del', key: '' },
    { type: 'del', key: 'k', ttl: 5 },
    { type: 'del', key: 'k', ifVersion: null },
    { type: 'del', key: 'k', ifAbsent: 'true' },
    { type: 'check', key: 'k' },
  ])('%j spoils its batch', async (operation) => {
    expect(await batch([{ type: 'put', key: 'spoilt', value: '' }, operation])).toMatchObject(INVALID)
    expect((await get('spoilt')).status).toBe(404)
  })

  test('takes the largest value, and refuses a body that is no list or too large', async () => {
    const value = '\0'.repeat(1024 * 1024)
    expect((await batch([{ type: 'put', key: 'large', value }])).status).toBe(200)
    for (const body of ['', '[', '{}', Buffer.from('[{"type":"del","key":"\xff"}]', 'latin1')]) {
      expect(await send(peer, 'POST /v1/batch', { body })).toMatchObject(INVALID)
    }
    const headers = { 'Content-Length': 8 * 1024 * 1024 + 1, Expect: '100-continue' }
    expect(await send(peer, 'POST /v1/batch', { headers })).toMatchObject(refused(413, 'TOO_LARGE'))
  })
})
