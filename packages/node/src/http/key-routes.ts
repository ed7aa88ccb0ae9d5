import type { IncomingMessage } from 'node:http'
import type { Conditions, ReadOptions } from '@rangewave/client'
import { hasCode, invalid, RangewaveError, VALUE_BYTES_MAX } from '@rangewave/protocol'
import type { App, Exchange } from './context.js'
import { HttpError } from './http-error.js'
import { etagOf, hasPreconditions, unmetHeader } from './preconditions.js'
import { keyOf, KEYS_PATH, Query } from './target.js'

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
    if (unmet) return exchange.body(null, 304)
    const headers = { 'Content-Type': 'application/octet-stream', 'Content-Length': String(entry.value.length) }
    return exchange.body(entry.value as Uint8Array<ArrayBuffer>, 200, headers)
  })

  app.put(KEYS_PATH, async (exchange) => {
    const value = await readValue(exchange.env.incoming)
    const written = await change(exchange, (key, conditions) => exchange.var.db.put(key, value, conditions))
    return exchange.json(written, 200, { ETag: etagOf(written.version) })
  })

  app.delete(KEYS_PATH, async (exchange) => {
    return exchange.json(await change(exchange, (key, conditions) => exchange.var.db.del(key, conditions)))
  })
}

/** HTTP's conditions are richer than the store's, so they are judged on a read, and the write is tied to that read. */
async function change<T>(exchange: Exchange, write: (key: Buffer, conditions: Conditions) => Promise<T>): Promise<T> {
  const { headers } = exchange.env.incoming
  const { target } = exchange.env
  new Query(target, []) // Refuses any parameter.
  const key = keyOf(target)
  if (!hasPreconditions(headers)) return write(key, {})
  for (let tries = 0; tries < CONDITION_TRIES_MAX; tries++) {
    const version = (await exchange.var.db.getEntry(key))?.version
    const unmet = unmetHeader(headers, version)
    if (unmet) throw unmetCondition(unmet)
    try {
      return await write(key, version === undefined ? { ifAbsent: true } : { ifVersion: version })
    } catch (error) {
      if (!hasCode(error, 'CONDITION_FAILED')) throw error
    }
  }
  throw new RangewaveError('CONFLICT', 'the key keeps changing, so nothing was written; try again')
}

function unmetCondition(header: string): RangewaveError {
  return new RangewaveError('CONDITION_FAILED', `the key's version fails ${header}, so nothing was changed`)
}

async function readValue(incoming: IncomingMessage): Promise<Buffer> {
  const { 'content-encoding': encoding = 'identity', 'content-range': part } = incoming.headers
  if (encoding !== 'identity' || part !== undefined) {
    throw invalid('the body is stored as it is, so send it whole, with no Content-Encoding or Content-Range')
  }
  const chunks: Buffer[] = []
  let bytes = 0
  try {
    for await (const chunk of incoming.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
      if ((bytes += chunk.length) > VALUE_BYTES_MAX) break
      chunks.push(chunk)
    }
  } catch {
    throw invalid('the body was cut short, so nothing was written')
  }
  if (bytes > VALUE_BYTES_MAX) throw new RangewaveError('TOO_LARGE', 'the value is over the limit of 1 MiB')
  return Buffer.concat(chunks)
}
