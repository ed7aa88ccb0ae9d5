import { invalid } from '@rangewave/protocol'

export const ANY_ORIGIN = '*'

/** Reads `--cors`: a list, a comma-separated string, or a list of those. Each comes back as a browser would send it. */
export function parseOrigins(input: string | readonly string[] | undefined, hasSecret: boolean): Set<string> {
  const texts: unknown[] = [input ?? []].flat()
  if (!texts.every((text) => typeof text === 'string')) throw notAnOrigin()
  const origins = new Set(texts.flatMap((text) => text.split(',')).map((text) => originOf(text.trim())))
  if (origins.has(ANY_ORIGIN) && !hasSecret)
    throw invalid('with no secret, --cors * would let every web site read and write; name the origins, or set a secret')
  return origins
}

function originOf(text: string): string {
  if (text === ANY_ORIGIN) return text
  const url = /^https?:\/\/[^/?#@*\\\s]+\/?$/i.test(text) && URL.canParse(text) ? new URL(text) : undefined
  if (!url) throw notAnOrigin()
  return url.origin
}

function notAnOrigin(): Error {
  return invalid(
    '--cors takes * or origins, each a scheme, a host and perhaps a port, such as https://app.example:8443',
  )
}
