import type { IncomingHttpHeaders } from 'node:http'
import { invalid } from '@rangewave/protocol'

/**
 * One element of an ETag list, with its comma. An element may be empty, and a tag may hold commas (RFC 9110, 5.6.1 and
 * 8.8.3). A bare version is taken too, since shells eat quotes.
 */
const ELEMENT = /[ \t]*(?:(W\/)?(?:"([^"]*)"|(\d+))[ \t]*)?(?:,|$)/gy

export function etagOf(version: number): string {
  return `"${version}"`
}

export function hasPreconditions(headers: IncomingHttpHeaders): boolean {
  return headers['if-match'] !== undefined || headers['if-none-match'] !== undefined
}

/** For a route that would otherwise ignore them, and make a change that was meant to be conditional. */
export function refusePreconditions(headers: IncomingHttpHeaders): void {
  if (!hasPreconditions(headers)) return
  throw invalid(
    'this route takes no If-Match or If-None-Match; conditions go on a key, or on the operations of a batch',
  )
}

/** The header that a key's version fails, if any. An absent key has no version. */
export function unmetHeader(
  headers: IncomingHttpHeaders,
  version: number | undefined,
): 'If-Match' | 'If-None-Match' | undefined {
  const { 'if-match': match, 'if-none-match': noneMatch } = headers
  if (match !== undefined && !names(match, version, false)) return 'If-Match'
  if (noneMatch !== undefined && names(noneMatch, version, true)) return 'If-None-Match'
  return undefined
}

function names(header: string, version: number | undefined, weakToo: boolean): boolean {
  if (header === '*') return version !== undefined
  const elements = [...header.matchAll(ELEMENT)]
  if (elements.map(([text]) => text).join('') !== header) {
    throw invalid('If-Match and If-None-Match take *, or ETags such as "7"')
  }
  if (version === undefined) return false
  return elements.some(([, weak, quoted, bare]) => (weakToo || !weak) && (quoted ?? bare) === String(version))
}
