import { randomBytes } from 'node:crypto'
import { invalid, type Key, sum, tokenNameOf, toKey, TTL_MS_MAX } from '@rangewave/protocol'
import type { KeyInput } from '../input/options.js'
import { PREFIX_BYTES_MAX, PREFIXES_MAX, writeClaims } from './claims.js'
import { parseSecret, tokenOf } from './credential.js'

export interface TokenOptions {
  role: 'read-only' | 'read-write'
  /** The token reaches only the keys that begin with one of these. By default it reaches all. */
  prefixes?: readonly KeyInput[] | undefined
  /** Milliseconds from now until it ends. By default it never does. */
  expires?: number | undefined
  /** What it is revoked by. The default is random. */
  name?: string | undefined
}

const OPTION_NAMES: readonly string[] = ['role', 'prefixes', 'expires', 'name'] satisfies (keyof TokenOptions)[]

export const TOKEN_ROLES = { 'read-write': 'write', 'read-only': 'read' } as const

/**
 * Makes a token for some keys, or some time. It needs no cluster. Of two secrets, it derives from the first.
 * @example
 * const { token, name } = createToken(secret, { role: 'read-write', prefixes: ['user/ada/'], expires: 3_600_000 })
 */
export function createToken(secret: string, options: TokenOptions): { token: string; name: string } {
  if (typeof secret !== 'string') throw invalid('a token derives from the cluster secret; give that first')
  // Other calls only warn of a name that they do not know. Here it could make a token that reaches too far.
  if (!(options instanceof Object) || Object.keys(options).some((each) => !OPTION_NAMES.includes(each)))
    throw invalid(`createToken takes only these options, in an object: ${OPTION_NAMES.join(', ')}`)
  const { expires } = options
  if (!Object.hasOwn(TOKEN_ROLES, options.role)) throw invalid('role must be read-only or read-write')
  if (expires !== undefined && !(Number.isFinite(expires) && expires > 0 && expires <= TTL_MS_MAX))
    throw invalid('expires is the milliseconds from now: more than zero, and at most 100 years')
  const role = TOKEN_ROLES[options.role]
  const name = tokenNameOf(options.name ?? randomBytes(6).toString('hex'))
  const grant = { name, prefixes: prefixesOf(options), expiresMs: expires && Date.now() + Math.ceil(expires) }
  return { token: tokenOf(parseSecret(secret), { role, claims: writeClaims(role, grant) }), name }
}

/** An empty prefix or an empty list must not widen a token to the whole store. */
function prefixesOf({ prefixes }: TokenOptions): Key[] {
  if (prefixes === undefined) return []
  const isPrefix = (each: unknown): each is KeyInput =>
    (each instanceof Uint8Array || (typeof each === 'string' && each.isWellFormed())) && each.length > 0
  if (!Array.isArray(prefixes) || prefixes.length === 0 || !prefixes.every(isPrefix))
    throw invalid("a token's prefixes are a list, and none is empty; for every key, give no prefix at all")
  const keys = [...new Set(prefixes.map(toKey))]
  if (keys.length > PREFIXES_MAX || sum(keys.map(({ length }) => length)) > PREFIX_BYTES_MAX)
    throw invalid(`a token has at most ${PREFIXES_MAX} prefixes, of ${PREFIX_BYTES_MAX} bytes in all`)
  return keys
}
