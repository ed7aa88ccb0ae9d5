import type { IncomingHttpHeaders } from 'node:http'
import { invalid } from '@rangewave/protocol'

/** A bare version is taken too, since shells eat quotes. */
const TAG = /^(W\/)?(?:"([^"]*)"|(\d+))$/

export function etagOf(version: number): string {
  return `"${version}"`
}

export function hasPreconditions(headers: IncomingHttpHeaders): boolean {
  return headers['if-match'] !== undefined || headers['if-none-match'] !== undefined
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
  const named = header.split(',').flatMap((tag) => {
    const [whole, weak, quoted, bare] = TAG.exec(tag.trim()) ?? []
    if (whole === undefined) throw invalid('If-Match and If-None-Match take *, or ETags such as "7"')
    return weak && !weakToo ? [] : [quoted ?? bare]
  })
  return version !== undefined && named.includes(String(version))
}
