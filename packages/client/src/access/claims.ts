/**
 * The part of a scoped token that says what it allows: `rw2_ROLE_NAME_TERMS`. The terms are in hex, and the name is plain, so
 * that whoever finds a token can tell what to revoke.
 */
import { type Grant, ignoreExpected, keyBytes, type Role, schema, tokenNameOf, toKey } from '@rangewave/protocol'

export type TokenRole = Exclude<Role, 'peer'>

/** These keep a token short enough for an HTTP header or a URL. */
export const PREFIXES_MAX = 32
export const PREFIX_BYTES_MAX = 1024
/** The longest claims that those allow, with room to spare. */
export const CLAIMS_CHARS_MAX = 2400

const Terms = schema.message('TokenTerms', {
  prefixes: [1, schema.bytes, 'repeated'],
  expiresMs: [2, schema.double, 'optional'],
})

const CLAIMS = /^rw2_(read|write)_(.{1,64})_((?:[0-9a-f]{2})*)$/

export function writeClaims(role: TokenRole, { name, prefixes, expiresMs }: Grant): string {
  const terms = Terms.encode({ prefixes: prefixes.map(keyBytes), expiresMs })
  return `rw2_${role}_${name}_${Buffer.from(terms).toString('hex')}`
}

/** Undefined if the text is malformed. It says nothing of who wrote it. */
export function readClaims(text: string): { role: TokenRole; grant: Grant } | undefined {
  const [, role, name, hex] = (text.length <= CLAIMS_CHARS_MAX && CLAIMS.exec(text)) || []
  if (hex === undefined) return undefined
  try {
    const { prefixes, expiresMs } = Terms.decode(Buffer.from(hex, 'hex'))
    return { role: role as TokenRole, grant: { name: tokenNameOf(name), prefixes: prefixes.map(toKey), expiresMs } }
  } catch (error) {
    return ignoreExpected(error)
  }
}
