import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { connect, createToken, deriveToken, generateSecret, revokeToken, type TokenOptions } from '@rangewave/client'
import { SILENT_LOG } from '@rangewave/protocol'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { type AppOptions, createApp } from '../../src/http/app.js'
import { HTTP_LIMITS } from '../../src/http/limits.js'
import { parseOrigins } from '../../src/http/origins.js'
import { hasBrowser, launchBrowser } from './browser.js'
import { watch } from './events.js'
import { refused, send, startServing } from './serving.js'

const [secret, older] = [generateSecret(), generateSecret()]
const tokenFor = (options: Partial<TokenOptions> = {}, from = secret) =>
  createToken(from, { role: 'read-write', prefixes: ['app/'], ...options }).token
const bearing = (token: string, body?: string) => ({ headers: { Authorization: `Bearer ${token}` }, body })

const site = createServer((_, response) => response.end('<!doctype html><title>app</title>'))
let origin: string
let peer: Awaited<ReturnType<typeof startServing>>
let root: Awaited<ReturnType<typeof connect<'utf8'>>>

beforeAll(async () => {
  await once(site.listen(0, '127.0.0.1'), 'listening')
  origin = `http://localhost:${(site.address() as AddressInfo).port}`
  peer = await startServing({ secret: `${secret}\n${older}`, cors: origin })
  root = await connect({ peers: peer.address, secret })
  for (const name of ['app', 'other']) {
    await root.put(`${name}/k`, '{"n":1}')
    await root.createIndex(`${name}-values`, { prefix: `${name}/`, fields: ['n'] })
    await root.createIndex(`${name}-words`, { prefix: `${name}/`, text: ['n'] })
  }
})

afterAll(async () => {
  await root.close()
  site.close().closeAllConnections()
})

/** Requests for the things of `app` or of `other`, each with a body if it needs one. */
const requestsFor = (name: string): [line: string, body?: string][] => [
  [`GET /v1/keys/${name}/k`],
  [`PUT /v1/keys/${name}/put`, 'value'],
  [`DELETE /v1/keys/${name}/put`],
  [`POST /v1/increment/${name}/n`],
  ['POST /v1/batch', JSON.stringify(['app/a', `${name}/b`].map((key) => ({ type: 'put', key, value: '' })))],
  [`POST /v1/locks/${name}/l?ttl=100`],
  [`PUT /v1/locks/${name}/l?owner=0123456789abcdef&ttl=100`],
  [`DELETE /v1/locks/${name}/l?owner=0123456789abcdef`],
  ...[`prefix=${name}/`, `gte=app/&lte=${name}/z`].flatMap((bounds) =>
    [
      `HEAD /v1/watch?${bounds}`,
      `GET /v1/range?${bounds}&limit=1`,
      `GET /v1/range?${bounds}&snapshot=true`,
      `GET /v1/count?${bounds}`,
      `GET /v1/count?${bounds}&snapshot=true`,
      `GET /v1/aggregate?${bounds}&field=n`,
      `GET /v1/aggregate?${bounds}&field=n&snapshot=true`,
      `GET /v1/estimate?${bounds}`,
      `GET /v1/quantiles?${bounds}&parts=2`,
    ].map((line): [string] => [line]),
  ),
  [`GET /v1/query/${name}-values`],
  [`GET /v1/search/${name}-words?q=1`],
  ['PUT /v1/indexes/new', JSON.stringify({ prefix: `${name}/`, fields: ['n'] })],
  [`DELETE /v1/indexes/${name === 'app' ? 'new' : 'other-values'}`],
]
const WHOLE_STORE = ['GET /v1/status', 'GET /metrics']
/** It lists only what the token reaches. */
const LISTING = 'GET /v1/indexes'

test('a new route fails here until it is tried below', async () => {
  const app = await createApp({ limits: HTTP_LIMITS, log: SILENT_LOG, origins: new Set() } as unknown as AppOptions)
  const routes = app.routes.filter(({ method }) => method !== 'ALL').map(({ method, path }) => `${method} ${path}`)
  const lines = [...requestsFor('app').map(([line]) => line.replace('HEAD', 'GET')), ...WHOLE_STORE, LISTING]
  const tried = lines.map((line) => line.replace(/\?.*/, '').replace(/(\/v1\/\w+\/).*/, '$1'))
  const holdsNoData = /^GET \/(livez|readyz|[\w-]+\.(js|css|svg))?$/
  expect(new Set(tried)).toEqual(new Set(routes.filter((route) => !holdsNoData.test(route))))
})

test('every route works within the prefixes, and is refused outside them', async () => {
  const token = tokenFor()
  for (const [line, body] of requestsFor('other')) {
    expect((await send(peer, line, bearing(token, body))).status, line).toBe(403)
  }
  expect(await root.count()).toBe(2)
  for (const [line, body] of requestsFor('app')) {
    const expected = line.startsWith('PUT /v1/locks') ? 409 : line.startsWith('DELETE /v1/locks') ? 204 : 200
    expect((await send(peer, line, bearing(token, body))).status, line).toBe(expected)
  }
  for (const line of WHOLE_STORE) {
    expect(await send(peer, line, bearing(token))).toMatchObject(refused(403, 'UNAUTHORIZED'))
    expect((await send(peer, line, bearing(tokenFor({ prefixes: undefined })))).status).toBe(200)
  }
  const { json } = await send(peer, LISTING, bearing(token))
  expect(json.indexes).toMatchObject([{ name: 'app-values' }, { name: 'app-words' }])
  expect((await send(peer, 'PUT /v1/keys/app/k', bearing(tokenFor({ role: 'read-only' })))).status).toBe(403)
})

test('a revoked token loses its watches and every route, over HTTP and libp2p', async () => {
  const token = tokenFor({ name: 'leaked', prefixes: undefined })
  const db = await connect({ peers: peer.address, secret: token })
  onTestFinished(() => db.close())
  const [events, stream] = [db.watch({ prefix: 'app/' }), await watch(peer, `prefix=app/&token=${token}`)]
  await Promise.all([events.next(), stream.next()])
  const ending = expect(events.next()).rejects.toMatchObject({ code: 'UNAUTHORIZED' })

  await expect(revokeToken({ peers: peer.address, secret: token }, 'leaked')).rejects.toThrow('the cluster secret')
  expect(await revokeToken({ peers: peer.address, secret }, 'leaked')).toEqual({ unreached: [] })
  await root.put('app/after', 'unseen')
  await ending
  expect(await stream.rest()).toMatchObject([{ name: 'error', data: { error: { code: 'UNAUTHORIZED' } } }])
  for (const [line, body] of [...requestsFor('app'), ...[...WHOLE_STORE, LISTING].map((each) => [each])]) {
    expect((await send(peer, line, bearing(token, body))).status, line).toBe(401)
  }
})

test('the watch of a token ends as it expires', async () => {
  const token = tokenFor({ expires: 1000 })
  const { status, text } = await send(peer, `GET /v1/watch?prefix=app/&token=${token}`)
  expect([status, text]).toEqual([expect.toBeOneOf([200, 401]), expect.stringContaining('has expired')])
  await expect(connect({ peers: peer.address, secret: token })).rejects.toThrow('has expired')
})

test('a client goes on through the peers that take its token, while others have yet to', async () => {
  const first = await startServing({ secret: older, replicas: 1 })
  const second = await startServing({ join: first.address, secret: `${secret},${older}` })
  const db = await connect({ peers: [first.address, second.address], secret: deriveToken(secret, 'write') })
  onTestFinished(() => db.close())
  for (const key of ['\x01', '\x02', '\u{10ffff}']) await db.put(key, 'v')
  expect(await db.count()).toBe(3)
  for (const from of [secret, older])
    expect((await send(peer, 'GET /v1/keys/app/k', bearing(tokenFor({}, from)))).status).toBe(200)
})

describe('cors', () => {
  const preflight = (from: string) => ({ headers: { Origin: from, 'Access-Control-Request-Method': 'PUT' } })

  test('origins are read as a browser sends them', () => {
    const origins = parseOrigins(['HTTPS://App.example:443/, http://[::1]:8080', 'https://bücher.example'], false)
    expect([...origins]).toEqual(['https://app.example', 'http://[::1]:8080', 'https://xn--bcher-kva.example'])
  })

  test.each(['', 'app.example', 'null', 'https://a.example/page', 'https://*.example', 'https://a@b', 'ftp://a', '*'])(
    '%j is refused by a peer with no secret',
    (text) => expect(() => parseOrigins(text, false)).toThrow(expect.objectContaining({ code: 'INVALID_ARGUMENT' })),
  )

  test('only a listed origin is let in, and it still needs a token', async () => {
    const allowed = { 'access-control-allow-origin': origin, vary: 'Origin' }
    expect(await send(peer, 'OPTIONS /v1/keys/k', preflight(origin))).toMatchObject({ status: 204, headers: allowed })
    expect(await send(peer, 'GET /v1/keys/k', preflight(origin))).toMatchObject({ status: 401, headers: allowed })
    const foreign = await send(peer, 'OPTIONS /v1/keys/k', preflight(`${origin}0`))
    expect([foreign.status, foreign.headers['access-control-allow-origin']]).toEqual([401, undefined])
  })

  test('with no secret, a listed origin is the one other site that is served', async () => {
    const open = await startServing({ cors: [origin] })
    const statusOf = async (line: string, headers: object) =>
      (await send(open, line, { headers: { 'Sec-Fetch-Site': 'cross-site', ...headers } })).status
    for (const line of ['PUT /v1/keys/k', 'HEAD /v1/watch']) {
      const senders = [
        { Origin: origin },
        { Origin: 'http://other.example' },
        { Origin: origin, Host: 'other.example' },
      ]
      expect(await Promise.all(senders.map((headers) => statusOf(line, headers)))).toEqual([200, 403, 403])
    }
  })

  test.skipIf(!hasBrowser)('a page on another origin reads, writes and watches with a scoped token', async () => {
    const browser = await launchBrowser()
    onTestFinished(() => browser.close())
    const page = await browser.newPage()
    const script = `(async (api, token) => {
      const headers = { Authorization: 'Bearer ' + token }
      const source = new EventSource(api + 'watch?prefix=app/page/&token=' + token)
      const next = () => new Promise((resolve, reject) => {
        source.onmessage = ({ data }) => resolve(JSON.parse(data))
        source.onerror = () => reject(new Error('the watch failed'))
      })
      await next()
      const event = next()
      const put = await fetch(api + 'keys/app/page/1', { method: 'PUT', headers: { ...headers, 'If-None-Match': '*' }, body: 'hello' })
      const got = await fetch(api + 'keys/app/page/1', { headers })
      const range = await fetch(api + 'range?prefix=app/page/', { headers })
      const outside = await fetch(api + 'keys/other/k', { headers })
      return {
        hasEtag: got.headers.get('ETag') === '"' + (await put.json()).version + '"',
        value: await got.text(),
        row: await range.json(),
        event: await event,
        outside: [outside.status, (await outside.json()).error.code],
      }
    })(${JSON.stringify(`${peer.url}v1/`)}, ${JSON.stringify(tokenFor())})`

    await page.goto(origin)
    const row = { key: 'app/page/1', value: 'hello' }
    expect(await page.evaluate(script)).toMatchObject({
      hasEtag: true,
      value: 'hello',
      row,
      event: { type: 'put', ...row },
      outside: [403, 'UNAUTHORIZED'],
    })
    await page.goto(origin.replace('localhost', '127.0.0.1'))
    await expect(page.evaluate(script)).rejects.toThrow('the watch failed')
  })
})
