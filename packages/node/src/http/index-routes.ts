import type { ByteClient, IndexInfo } from '@rangewave/client'
import { abortWith, hasCode, messageOf } from '@rangewave/protocol'
import type { App, Serving } from './context.js'
import { HttpError } from './http-error.js'
import { type Definition, parseDefinition, portableIndex } from './index-json.js'
import { jsonReply } from './json.js'
import type { HttpLimits } from './limits.js'
import { whileConnected } from './long-request.js'
import { refusePreconditions } from './preconditions.js'
import { type BodyLimit, checkBodyHeaders, readBody, refuseBody } from './request-body.js'
import { INDEXES_PATH, indexNameOf, Query } from './target.js'

const DEFINITION_LIMIT: BodyLimit = { what: "the index's definition", bytesMax: 1024 * 1024 }

export function routeIndexes(app: App, { stopping }: Serving, { buildWaitMs }: HttpLimits): void {
  app.get('/v1/indexes', async (exchange) => {
    new Query(exchange.env.target, []) // Refuses any parameter.
    return jsonReply(exchange, { indexes: (await exchange.var.db.indexes()).map(portableIndex) })
  })

  app.put(INDEXES_PATH, async (exchange) => {
    const { incoming, outgoing, target, awaitsContinue } = exchange.env
    new Query(target, []) // Refuses any parameter.
    const name = indexNameOf(target)
    refusePreconditions(incoming.headers)
    checkBodyHeaders(incoming.headers, DEFINITION_LIMIT)
    if (awaitsContinue) outgoing.writeContinue()
    const definition = parseDefinition(await readBody(incoming, DEFINITION_LIMIT))
    const index = await whileConnected(incoming.socket, stopping, (signal) =>
      createIndex(exchange.var.db, name, definition, buildWaitMs, signal),
    )
    return jsonReply(exchange, portableIndex(index), index.state === 'ready' ? 200 : 202)
  })

  app.delete(INDEXES_PATH, async (exchange) => {
    const { incoming, target } = exchange.env
    new Query(target, []) // Refuses any parameter.
    const name = indexNameOf(target)
    refusePreconditions(incoming.headers)
    await refuseBody(exchange.env)
    return jsonReply(exchange, await exchange.var.db.dropIndex(name))
  })
}

/**
 * Gives the index once it is built, or as it is after `waitMs`. Only a report of progress ends the wait, so an index that
 * is given as building is in the catalog. The library's `timeout` would not tell that from a cluster out of reach.
 */
async function createIndex(
  db: ByteClient,
  name: string,
  definition: Definition,
  waitMs: number,
  signal: AbortSignal,
): Promise<IndexInfo<Uint8Array>> {
  const untilMs = performance.now() + waitMs
  const wait = new AbortController()
  const cancel = abortWith(signal, wait)
  let building: IndexInfo<Uint8Array> | undefined
  try {
    return await db.createIndex(name, {
      ...definition,
      signal: wait.signal,
      onProgress(progress) {
        if (performance.now() < untilMs) return
        building = { name, ...definition, unique: definition.unique ?? false, state: 'building', progress }
        wait.abort()
      },
    })
  } catch (error) {
    if (building && hasCode(error, 'ABORTED')) return building
    // Two rows have the same value, so the index cannot be unique.
    throw hasCode(error, 'CONDITION_FAILED') ? new HttpError(409, 'CONDITION_FAILED', messageOf(error)) : error
  } finally {
    cancel()
  }
}
