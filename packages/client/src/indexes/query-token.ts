import { entryPrefix, invalid, isBoundary, parseDocument } from '@rangewave/protocol'
import type { QueryOptions } from '../input/options.js'
import { damagedToken, openToken, sealToken } from '../query/page-token.js'
import { type FieldQuery, fieldQueryOf, type ResumedQuery } from './field-query.js'

/** It names no peer, range or build, so it never expires. */
export function encodeQueryToken(name: string, query: ResumedQuery): string {
  return sealToken('q', Buffer.from(JSON.stringify({ ...query, name })))
}

/** The options may repeat the token's query, or leave it out. */
export function resumedQueryOf(name: string, options: QueryOptions): ResumedQuery {
  const asked = fieldQueryOf(options)
  if (options.pageToken === undefined) return asked
  const { name: tokenName, after, ...fields } = parsed(openToken('q', options.pageToken))
  const query = fieldQueryOf(fields)
  if (typeof after !== 'string' || !isBoundary(entryPrefix(0) + after)) throw damagedToken()
  const names = Object.keys(asked) as (keyof FieldQuery)[]
  const differs = (field: keyof FieldQuery): boolean =>
    options[field] !== undefined && JSON.stringify(asked[field]) !== JSON.stringify(query[field])
  if (tokenName !== name || names.some(differs)) throw invalid('the page token belongs to another query')
  return { ...query, after }
}

function parsed(body: Buffer): QueryOptions & { name?: unknown; after?: unknown } {
  const document = parseDocument(body)
  if (document === undefined) throw damagedToken()
  return document as QueryOptions
}
