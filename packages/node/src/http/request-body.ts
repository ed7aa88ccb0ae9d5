import type { IncomingHttpHeaders, IncomingMessage } from 'node:http'
import { invalid, RangewaveError, VALUE_BYTES_MAX } from '@rangewave/protocol'
import { HttpError } from './http-error.js'

/** Throws if the headers alone show that the body cannot be stored as a value. */
export function checkBodyHeaders(headers: IncomingHttpHeaders): void {
  // Node undoes `chunked` and passes any other transfer coding through.
  if (!namesOnly('chunked', headers['transfer-encoding'])) {
    throw new HttpError(501, 'INVALID_ARGUMENT', 'the only Transfer-Encoding that the peer reads is chunked')
  }
  if (!namesOnly('identity', headers['content-encoding'])) {
    throw new HttpError(415, 'INVALID_ARGUMENT', 'the body is stored as it is, so send it with no Content-Encoding')
  }
  if (headers['content-range'] !== undefined) throw invalid('a value is written whole, so send no Content-Range')
  checkSize(Number(headers['content-length'] ?? 0))
}

export async function readBody(incoming: IncomingMessage): Promise<Buffer> {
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
  checkSize(bytes)
  return Buffer.concat(chunks)
}

function namesOnly(coding: string, header = ''): boolean {
  return header.split(',').every((element) => ['', coding].includes(element.trim().toLowerCase()))
}

function checkSize(bytes: number): void {
  if (bytes > VALUE_BYTES_MAX) throw new RangewaveError('TOO_LARGE', 'the value is over the limit of 1 MiB')
}
