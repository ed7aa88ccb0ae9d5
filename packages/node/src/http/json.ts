import { escapeControlsInJson } from '@rangewave/protocol'
import type { ContentfulStatusCode } from 'hono/utils/http-status'
import type { Exchange } from './context.js'

/** JSON that cannot drive the terminal that `curl` prints it to. Every JSON body is made here. */
export function jsonText(value: object): string {
  return escapeControlsInJson(JSON.stringify(value))
}

export function jsonReply(
  exchange: Exchange,
  value: object,
  status: ContentfulStatusCode = 200,
  headers: Record<string, string> = {},
): Response {
  return exchange.body(jsonText(value), status, { ...headers, 'Content-Type': 'application/json' })
}
