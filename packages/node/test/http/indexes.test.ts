import { SILENT_LOG } from '@rangewave/protocol'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { type HttpServer, listenForHttp } from '../../src/http/http-server.js'
import { serveWith, startBare } from './in-process.js'
import { linesOf, refused, send } from './serving.js'

const INVALID = refused(400, 'INVALID_ARGUMENT')
const BY_PLACE = { prefix: 'city/', fields: ['country', 'lat'] }
const CITIES = {
  athens: { name: 'Athens', country: 'GR', lat: 37.98 },
  heraklion: { name: 'Heraklion', country: 'GR', lat: '35.33' },
  kavala: { name: 'Kavala', country: 'GR', lat: 40.94 },
  jose: { name: 'San José', country: 'CR', lat: 9.93 },
  juan: { name: 'San Juan', country: null, lat: 18.47 },
}

let bare: Awaited<ReturnType<typeof startBare>>
let server: HttpServer

beforeAll(async () => {
  bare = await startBare()
  server = await listenForHttp({ http: '127.0.0.1:0' }, SILENT_LOG)
  server.serve(bare.components)
  const { db } = bare
  await db.putMany(Object.entries(CITIES).map(([key, city]) => ({ key: `city/${key}`, value: JSON.stringify(city) })))
  await db.putMany(Array.from({ length: 130 }, (_, n) => ({ key: `n/${n}`, value: JSON.stringify({ n, same: 1 }) })))
  await db.createIndex('by-place', BY_PLACE)
  await db.createIndex('by-n', { prefix: 'n/', fields: ['n'] })
  await db.createIndex('names', { prefix: 'city/', text: ['name'] })
})

afterAll(async () => {
  await server.close()
  await bare.peer.stop()
})

function ask(line: string, body?: unknown, headers = {}) {
  return send(server, line, { body: JSON.stringify(body), headers })
}

async function keysAt(path: string) {
  const { status, text } = await ask(`GET /v1/${path}`)
  expect(status, text).toBe(200)
  return linesOf(text).map(({ key }) => key.replace('city/', ''))
}

describe('indexes', () => {
  test('one is created, listed and dropped, and each request is safe to repeat', async () => {
    const definition = { prefix: '/w==', prefixEncoding: 'base64', text: ['a'] }
    const index = {
      name: 'raw',
      ...definition,
      unique: false,
      state: 'ready',
      built: { rows: expect.any(Number), indexed: expect.any(Number) },
    }
    for (const answer of [await ask('PUT /v1/indexes/raw', definition), await ask('PUT /v1/indexes/raw', definition)]) {
      expect([answer.status, answer.json]).toEqual([200, index])
    }
    expect(await ask('PUT /v1/indexes/raw', BY_PLACE)).toMatchObject(refused(409, 'REFUSED'))
    expect((await ask('GET /v1/indexes')).json.indexes).toContainEqual(index)
    expect(await keysAt('search/raw?q=a')).toEqual([])
    expect((await ask('DELETE /v1/indexes/raw')).json).toEqual({ dropped: true })
    expect((await ask('DELETE /v1/indexes/raw')).json).toEqual({ dropped: false })
    expect(await ask('GET /v1/search/raw?q=a')).toMatchObject(refused(404, 'NOT_FOUND'))
  })

  test('a build that outlasts the wait is 202, and goes on', async () => {
    const hasty = await serveWith(bare.components, { buildWaitMs: 0 })
    const progress = { rows: expect.any(Number), total: expect.any(Number) }
    const { status, json } = await send(hasty, 'PUT /v1/indexes/slow', { body: JSON.stringify(BY_PLACE) })
    expect([status, json]).toEqual([202, { name: 'slow', ...BY_PLACE, unique: false, state: 'building', progress }])
    expect(await keysAt('query/slow?eq=CR')).toEqual(['jose'])
  })

  test('a unique index over rows that clash is 409, and names them', async () => {
    const answer = await ask('PUT /v1/indexes/clash', { prefix: 'n/', fields: ['same'], unique: true })
    expect(answer).toMatchObject(refused(409, 'CONDITION_FAILED'))
    expect(answer.json.error.message).toMatch(/n\/\d+.* have the same value/)
  })

  test.each([
    undefined,
    null,
    [[]],
    { fields: ['a'] },
    { prefix: 5, fields: ['a'] },
    { prefix: '' },
    { prefix: '', fields: 'a' },
    { prefix: '', fields: [5] },
    { prefix: '', fields: null, text: ['a'] },
    { prefix: '', fields: ['a'], text: ['a'] },
    { prefix: '', fields: ['a'], unique: 'yes' },
    { prefix: '', fields: ['a'], timeout: 1 },
  ])('the definition %j is refused', async (definition) => {
    expect(await ask('PUT /v1/indexes/bad', definition)).toMatchObject(INVALID)
  })

  test('what would be ignored is refused', async () => {
    for (const path of ['', 'a/b', '%ff', 'bad?unique=true']) {
      expect(await ask(`PUT /v1/indexes/${path}`, BY_PLACE)).toMatchObject(INVALID)
    }
    expect(await ask('PUT /v1/indexes/bad', BY_PLACE, { 'If-None-Match': '*' })).toMatchObject(INVALID)
    expect(await ask('DELETE /v1/indexes/names', undefined, { 'If-Match': '"1"' })).toMatchObject(INVALID)
    expect(await ask('GET /v1/indexes?name=names')).toMatchObject(INVALID)
    expect(await ask('POST /v1/indexes/names')).toMatchObject({ status: 405, headers: { allow: 'PUT, DELETE' } })
  })
})

describe('queries and searches', () => {
  test.each([
    ['query/by-place?eq=GR', ['heraklion', 'athens', 'kavala']],
    ['query/by-place?eq=GR&eq=37.98', ['athens']],
    ['query/by-place?eq=GR&gte=9&lt=40.94', ['heraklion', 'athens']],
    ['query/by-place?eq=GR&gt=35.33&lte=40.94&reverse&limit=1', ['kavala']],
    ['query/by-place?eq=GR&eq=35.330', []],
    ['query/by-place?json=true&eq="GR"&eq=35.330', ['heraklion']],
    ['query/by-place?eq=null', []],
    ['query/by-place?json=true&eq=null', ['juan']],
    ['search/names?q=san+JO*', ['jose']],
    ['search/names?q=name:jos%C3%A9+OR+athens', ['jose', 'athens']],
    ['search/names?q=san&limit=1', ['jose']],
  ])('%s', async (path, keys) => {
    expect(await keysAt(path)).toEqual(keys)
  })

  test('rows have the form that a range gives', async () => {
    const { text } = await ask('GET /v1/range?prefix=city/jose')
    expect((await ask('GET /v1/query/by-place?eq=CR')).text).toBe(text)
    expect((await ask('GET /v1/search/names?q=jose')).text).toBe(text)
  })

  test('a page ends with a token, which carries the query on', async () => {
    const first = linesOf((await ask('GET /v1/query/by-n?gte=10&reverse=true&page=true')).text)
    const { nextPageToken } = first.pop()
    expect(first).toHaveLength(100)
    const second = linesOf((await ask(`GET /v1/query/by-n?pageToken=${nextPageToken}&limit=20`)).text)
    expect(second.pop()).toEqual({ nextPageToken: null })
    expect([...first, ...second].map(({ key }) => key)).toEqual(Array.from({ length: 120 }, (_, n) => `n/${129 - n}`))
    expect(await ask(`GET /v1/query/by-n?pageToken=${nextPageToken}&gte=11`)).toMatchObject(INVALID)
  })

  test.each([
    'query/by-place?prefix=city/',
    'query/by-place?gt=1&gt=2',
    'query/by-place?eq=1&eq=2&eq=3',
    'query/by-place?eq=%ff',
    'query/by-place?json=true&eq=GR',
    'query/by-place?json=true&eq=[1]',
    'query/by-place?pageToken=x',
    'query/by-place?page=true&limit=0',
    'query/names',
    'search/by-place?q=a',
    'search/names',
    'search/names?q=',
    'search/names?q=a&reverse=true',
  ])('%s is refused', async (path) => {
    expect(await ask(`GET /v1/${path}`)).toMatchObject(INVALID)
  })
})

describe('estimates', () => {
  test('keys, bytes and quantiles keep to the bounds', async () => {
    const bounds = { prefix: 'n/', gte: 'n/2' }
    expect((await ask('GET /v1/estimate?prefix=n/&gte=n/2')).json).toEqual(await bare.db.estimate(bounds))
    const quantiles = (await bare.db.quantiles(4, bounds)).map((key) => ({ key }))
    expect(quantiles).toHaveLength(3)
    expect((await ask('GET /v1/quantiles?parts=4&prefix=n/&gte=n/2')).json).toEqual({ quantiles })
  })

  test.each(['estimate?limit=1', 'quantiles', 'quantiles?parts=0', 'quantiles?parts=1001'])(
    '%s is refused',
    async (path) => expect(await ask(`GET /v1/${path}`)).toMatchObject(INVALID),
  )
})
