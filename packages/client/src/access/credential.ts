import { createHmac, createPrivateKey, createPublicKey, type KeyObject, randomBytes } from 'node:crypto'
import { invalid, type Role, scopeOf } from '@rangewave/protocol'
import { readClaims, type TokenRole } from './claims.js'

/** A parsed cluster secret (role `peer`) or client token. */
export interface Credential {
  role: Role
  /** For a scoped token: the text that says what it allows. Its key derives from that, so it cannot be changed. */
  claims?: string | undefined
  /** Makes a dialler's proof. For a peer it is the secret itself, from which every other key derives. */
  key: Buffer
  /** Checks an acceptor's proof. It is a public key, so that a token is not enough to pose as a peer. */
  clusterKey: Buffer
  /** While the secret is being changed: the other one that was given. */
  second?: Credential | undefined
}

/** The cluster secret, which alone gives the private half of the cluster key. */
export interface Secret extends Credential {
  signingKey: KeyObject
  second?: Secret | undefined
}

const SECRET = /^[0-9a-f]{64}$/
const TOKEN = /^(?:rw1_(read|write)_|(rw2_\S+))([0-9a-f]{64})([0-9a-f]{64})$/
const ED25519_PKCS8_HEADER = Buffer.from('302e020100300506032b657004220420', 'hex')

/** A new cluster secret: 64 hex digits. */
export function generateSecret(): string {
  return randomBytes(32).toString('hex')
}

/**
 * The client token of a role, for every key and for good. It is the same every time, and reveals neither the secret nor
 * the other token. Of two secrets, it derives from the first.
 *
 * @example
 * const db = await connect({ peers, secret: deriveToken(secret, 'read') })
 */
export function deriveToken(secret: string, role: TokenRole): string {
  return tokenOf(parseSecret(secret), { role })
}

/** The text that `parseCredential` reads back. */
export function tokenOf(secret: Secret, holder: { role: TokenRole; claims?: string }): string {
  const keys = Buffer.concat([keyOf(secret, holder), secret.clusterKey])
  return (holder.claims ?? `rw1_${holder.role}_`) + keys.toString('hex')
}

/** Reads one secret or token, or two. The error never shows the text, which may be a secret with one slip in it. */
export function parseCredential(text: string): Credential {
  const credential = parseBoth(text)
  // Peers may take either one, and each names a commit after the keys that it reaches. All must name it alike.
  if (credential.second && reachOf(credential) !== reachOf(credential.second))
    throw invalid('two tokens that are given together must have the same prefixes; give only one of them')
  return credential
}

/** Like `parseCredential`, where a token will not do. */
export function parseSecret(text: string): Secret {
  const credential = parseBoth(text)
  if (isSecret(credential)) return credential
  throw invalid('this is a client token: give the cluster secret (64 hex digits)')
}

/** Each secret that is valid: one, or two while it is being changed. */
export function parseSecrets(text: string): Secret[] {
  return bothOf(parseSecret(text))
}

export function bothOf<C extends { second?: C | undefined }>(first: C): C[] {
  return first.second ? [first, first.second] : [first]
}

/** The key that a holder has, as a holder of the secret works it out. */
export function keyOf(secret: Secret, { role, claims }: Pick<Credential, 'role' | 'claims'>): Buffer {
  if (claims !== undefined) return hmac(secret.key, `rangewave/2 token ${claims}`)
  return role === 'peer' ? secret.key : hmac(secret.key, `rangewave/1 token ${role}`)
}

/** Undefined unless the text has the form of a token. */
export function readToken(text: string): Credential | undefined {
  const [, plainRole, claims, key, clusterKey] = TOKEN.exec(text.toLowerCase()) ?? []
  const role = claims === undefined ? (plainRole as TokenRole | undefined) : readClaims(claims)?.role
  if (role === undefined || key === undefined || clusterKey === undefined) return undefined
  return { role, claims, key: Buffer.from(key, 'hex'), clusterKey: Buffer.from(clusterKey, 'hex') }
}

export function readSecretKey(text: string): Buffer | undefined {
  return SECRET.test(text.toLowerCase()) ? Buffer.from(text, 'hex') : undefined
}

function parseBoth(text: string): Credential {
  const [first = '', second, ...more] = text.trim().split(/[\s,]+/)
  if (more.length > 0) throw invalid('give one secret or token, or two while the secret is being changed')
  return { ...parseOne(first), second: second === undefined ? undefined : parseOne(second) }
}

function parseOne(text: string): Credential {
  const key = readSecretKey(text)
  const credential = key ? expand(key) : readToken(text)
  if (credential) return credential
  throw invalid(
    'the secret is neither 64 hex digits nor a whole token (rw1_… or rw2_…): make one with `rangewave secret`',
  )
}

function reachOf({ claims }: Credential): string {
  return JSON.stringify(scopeOf(claims === undefined ? [] : readClaims(claims)?.grant.prefixes)?.spans ?? [])
}

function isSecret(credential: Credential): credential is Secret {
  return bothOf(credential).every((each) => 'signingKey' in each)
}

function expand(key: Buffer): Secret {
  const seed = hmac(key, 'rangewave/1 cluster key')
  const signingKey = createPrivateKey({
    key: Buffer.concat([ED25519_PKCS8_HEADER, seed]),
    format: 'der',
    type: 'pkcs8',
  })
  const { x = '' } = createPublicKey(signingKey).export({ format: 'jwk' })
  return { role: 'peer', key, clusterKey: Buffer.from(x, 'base64url'), signingKey }
}

export function hmac(key: Buffer, message: string | Buffer): Buffer {
  return createHmac('sha256', key).update(message).digest()
}
