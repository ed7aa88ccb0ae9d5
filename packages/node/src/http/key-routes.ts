import { type Conditions, type ReadOptions, ttlOf } from '@rangewave/client'
import { invalid, hasCode, RangewaveError } from '@rangewave/protocol'
import type { App, Exchange } from './context.js'
import { HttpError } from './http-error.js'
import { jsonReply } from './json.js'
import { etagOf, hasPreconditions, unmetHeader } from './preconditions.js'
import { checkBodyHeaders, readBody } from './request-body.js'
import { keyOf, KEYS_PATH, Query } from './target.js'
import { isUniqueViolation } from './unique-violation.js'

const CONDITION_TRIES_MAX = 8

export function routeKeys(app: App): void {
  app.get(KEYS_PATH, async (exchange) => {
    const { target } = exchange.env
    const consistency = new Query(target, ['consistency']).text('consistency') as ReadOptions['consistency']
    const entry = await exchange.var.db.getEntry(keyOf(target), { consistency })
    if (!entry) throw new HttpError(404, 'NOT_FOUND', 'the key is absent')
    const unmet = unmetHeader(exchange.env.incoming.headers, entry.version)
    if (unmet === 'If-Match') throw unmetCondition(unmet)
    exchange.header('ETag', etagOf(entry.version))
    if (entry.ttl !== undefined) exchange.header('Rangewave-TTL', String(entry.ttl))
    if (unmet) return exchange.body(null, 304)
    const headers = { 'Content-Type': 'application/octet-stream', 'Content-Length': String(entry.value.length) }
    return exchange.body(entry.value as Uint8Array<ArrayBuffer>, 200, headers)
  })

  app.put(KEYS_PATH, async (exchange) => {
    const { incoming, outgoing, target, awaitsContinue } = exchange.env
    if (exchange.req.header('Rangewave-TTL') !== undefined)
      throw invalid('a PUT takes its ttl in the query, as in ?ttl=30000')
    const ttl = ttlOf({ ttl: new Query(target, ['ttl']).duration('ttl') })
    const key = keyOf(target)
    checkBodyHeaders(incoming.headers)
    if (awaitsContinue) {
      // A precondition that fails already spares the client its upload. `change` judges it again afterwards.
      await judgePreconditions(exchange, key)
      outgoing.writeContinue()
    }
    const value = await readBody(incoming)
    const written = await change(exchange, key, (conditions) => exchange.var.db.put(key, value, { ...conditions, ttl }))
    return jsonReply(exchange, written, 200, { ETag: etagOf(written.version) })
  })

  app.delete(KEYS_PATH, async (exchange) => {
    new Query(exchange.env.target, []) // Refuses any parameter.
    const key = keyOf(exchange.env.target)
    return jsonReply(exchange, await change(exchange, key, (conditions) => exchange.var.db.del(key, conditions)))
  })
}

/** HTTP's conditions are richer than the store's, so they are judged on a read. The result ties a write to that read. */
async function judgePreconditions(exchange: Exchange, key: Buffer): Promise<Conditions> {
  const { headers } = exchange.env.incoming
  if (!hasPreconditions(headers)) return {}
  const version = (await exchange.var.db.getEntry(key))?.version
  const unmet = unmetHeader(headers, version)
  if (unmet) throw unmetCondition(unmet)
  return version === undefined ? { ifAbsent: true } : { ifVersion: version }
}

async function change<T>(exchange: Exchange, key: Buffer, write: (conditions: Conditions) => Promise<T>): Promise<T> {
  for (let tries = 0; tries < CONDITION_TRIES_MAX; tries++) {
    const conditions = await judgePreconditions(exchange, key)
    try {
      return await write(conditions)
    } catch (error) {
      if (!hasCode(error, 'CONDITION_FAILED') || isUniqueViolation(error)) throw error
    }
  }
  throw new RangewaveError('CONFLICT', 'the key keeps changing, so nothing was written; try again')
}

function unmetCondition(header: string): RangewaveError {
  return new RangewaveError('CONDITION_FAILED', `the key's version fails ${header}, so nothing was changed`)
}
