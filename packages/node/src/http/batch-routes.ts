import { BatchConditionError } from '@rangewave/client'
import { portableEntry } from '@rangewave/protocol'
import { Limiter } from '../rpc/limiter.js'
import { parseBatch } from './batch-body.js'
import type { App } from './context.js'
import { HttpError } from './http-error.js'
import { jsonReply } from './json.js'
import type { HttpLimits } from './limits.js'
import { refusePreconditions } from './preconditions.js'
import { type BodyLimit, checkBodyHeaders, readBody } from './request-body.js'
import { Query } from './target.js'

export function routeBatch(app: App, { batchBytesMax, batchesBytesMax }: HttpLimits): void {
  const bodyLimit: BodyLimit = { what: "the batch's body", bytesMax: batchBytesMax }
  const limiter = new Limiter(batchesBytesMax, 'bytes of HTTP batches')

  app.post('/v1/batch', (exchange) => {
    const { incoming, outgoing, target, awaitsContinue } = exchange.env
    new Query(target, []) // Refuses any parameter.
    refusePreconditions(incoming.headers)
    checkBodyHeaders(incoming.headers, bodyLimit)

    async function commit(): Promise<Response> {
      if (awaitsContinue) outgoing.writeContinue()
      const operations = parseBatch(await readBody(incoming, bodyLimit))
      const { versions } = await exchange.var.db.batch(operations).catch(nameFailedCondition)
      return jsonReply(exchange, { versions })
    }
    // A body of unknown length counts as the largest.
    return limiter.run(commit, Number(incoming.headers['content-length'] ?? batchBytesMax))
  })
}

function nameFailedCondition(error: unknown): never {
  if (!(error instanceof BatchConditionError)) throw error
  const details = { index: error.index, ...portableEntry({ key: Buffer.from(error.key) }) }
  throw new HttpError(412, error.code, error.message, details)
}
