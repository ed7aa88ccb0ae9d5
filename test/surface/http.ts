import { listJsonFields } from './json-fields.js'

export interface HttpAccess {
  url: string
  secret: string
  readOnlyToken: string
}

/** The headers that the docs promise, and whether the value is part of the promise. */
const HEADERS = { 'content-type': true, etag: false, allow: false, 'www-authenticate': false }

/** Calls every route, with each parameter and condition, and lists the status, headers, fields and error code. */
export async function listHttp({ url, secret, readOnlyToken }: HttpAccess): Promise<string[]> {
  const facts: string[] = []
  async function observe(line: string, { when = '', token = secret, headers = {}, body = Buffer.from('red') } = {}) {
    const [method, path] = line.split(' ')
    const response = await fetch(url + path, {
      method,
      headers: { authorization: `Bearer ${token}`, ...headers },
      body: method === 'PUT' ? body : undefined,
    })
    const text = await response.text()
    const subject = when ? `${line} (${when})` : line
    facts.push(`${subject} answers ${response.status}`, ...listJsonFields(subject, text))
    if (text.startsWith('{"error"')) facts.push(`${subject} has the code ${JSON.parse(text).error.code}`)
    for (const [name, withValue] of Object.entries(HEADERS)) {
      const value = response.headers.get(name)?.split(';')[0]
      if (value) facts.push(`${subject} sends ${name}${withValue ? ` ${value}` : ''}`)
    }
  }

  for (const path of ['/', '/livez', '/readyz']) await observe(`GET ${path}`, { when: 'no token', token: '' })
  await observe('PUT /v1/keys/http/a')
  await observe('PUT /v1/keys/http/%ff', { body: Buffer.of(0xff) })
  for (const path of [
    '/v1/keys/http/a',
    '/v1/keys/http/a?consistency=stale',
    '/v1/keys/missing',
    '/v1/range?prefix=http/',
    '/v1/range?gte=http/&lt=http0&limit=1&reverse=true',
    '/v1/range?gt=http/&lte=http/a&keysOnly=true&consistency=stale',
    '/v1/range?unknown=1',
    '/v1/count?prefix=http/&gte=a&gt=a&lt=z&lte=z',
    '/v1/status',
    '/metrics',
    '/unknown',
  ]) {
    await observe(`GET ${path}`)
  }
  await observe('GET /v1/keys/http/a', { when: 'If-None-Match', headers: { 'if-none-match': '*' } })
  await observe('PUT /v1/keys/http/a', { when: 'If-None-Match', headers: { 'if-none-match': '*' } })
  await observe('DELETE /v1/keys/http/a', { when: 'If-Match', headers: { 'if-match': '"999999"' } })
  await observe('GET /v1/status', { when: 'no token', token: '' })
  await observe('PUT /v1/keys/http/a', { when: 'read-only token', token: readOnlyToken })
  await observe('PUT /v1/keys/http/a', { when: 'large value', body: Buffer.alloc(1024 * 1024 + 1) })
  await observe('POST /v1/count')
  await observe('DELETE /v1/keys/http/a')
  return facts
}
