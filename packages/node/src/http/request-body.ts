import type { IncomingHttpHeaders, IncomingMessage } from 'node:http'
import { invalid, RangewaveError, VALUE_BYTES_MAX } from '@rangewave/protocol'
import type { Env } from './context.js'
import { HttpError } from './http-error.js'

export interface BodyLimit {
  /** What an error calls the body. */
  what: string
  bytesMax: number
}

const VALUE_LIMIT: BodyLimit = { what: 'the value', bytesMax: VALUE_BYTES_MAX }

/** Throws if the headers alone show that the body cannot be taken. */
export function checkBodyHeaders(headers: IncomingHttpHeaders, limit = VALUE_LIMIT): void {
  // Node undoes `chunked` and passes any other transfer coding through.
  if (!namesOnly('chunked', headers['transfer-encoding'])) {
    throw new HttpError(501, 'INVALID_ARGUMENT', 'the only Transfer-Encoding that the peer reads is chunked')
  }
  if (!namesOnly('identity', headers['content-encoding'])) {
    throw new HttpError(415, 'INVALID_ARGUMENT', 'the body is taken as it is, so send it with no Content-Encoding')
  }
  if (headers['content-range'] !== undefined) throw invalid('a body is taken whole, so send no Content-Range')
  checkSize(Number(headers['content-length'] ?? 0), limit)
}

export async function readBody(incoming: IncomingMessage, limit = VALUE_LIMIT): Promise<Buffer> {
  const chunks: Buffer[] = []
  let bytes = 0
  try {
    for await (const chunk of incoming.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
      if ((bytes += chunk.length) > limit.bytesMax) break
      chunks.push(chunk)
    }
  } catch {
    throw invalid('the body was cut short, so nothing was written')
  }
  checkSize(bytes, limit)
  return Buffer.concat(chunks)
}

/** For a route that takes its arguments in the query, and would otherwise ignore those that were sent as a body. */
export async function refuseBody({ incoming, outgoing, awaitsContinue }: Env['Bindings']): Promise<void> {
  const { 'content-length': length = '0', 'transfer-encoding': coding } = incoming.headers
  // Some clients send even an empty body in chunks.
  const isChunked = coding !== undefined
  if (isChunked && awaitsContinue) outgoing.writeContinue()
  const bytes = isChunked ? (await readBody(incoming)).length : Number(length)
  if (bytes > 0) throw invalid('this route takes no body; give its parameters in the query')
}

function namesOnly(coding: string, header = ''): boolean {
  return header.split(',').every((element) => ['', coding].includes(element.trim().toLowerCase()))
}

function checkSize(bytes: number, { what, bytesMax }: BodyLimit): void {
  if (bytes > bytesMax) throw new RangewaveError('TOO_LARGE', `${what} is over the limit of ${bytesMax / 2 ** 20} MiB`)
}
