import {
  createHmac,
  createPrivateKey,
  createPublicKey,
  randomBytes,
  timingSafeEqual,
  type KeyObject,
} from 'node:crypto'
import { invalid, type Role } from '@rangewave/protocol'

export type TokenRole = Exclude<Role, 'peer'>

/** A parsed cluster secret (role `peer`) or client token. */
export interface Credential {
  role: Role
  /** Makes a dialler's proof. For a peer it is the secret itself, from which every other key derives. */
  key: Buffer
  /** Checks an acceptor's proof. It is a public key, so that a token is not enough to pose as a peer. */
  clusterKey: Buffer
}

/** The cluster secret, which alone gives the private half of the cluster key. */
export interface Secret extends Credential {
  signingKey: KeyObject
}

const SECRET = /^[0-9a-f]{64}$/
const TOKEN = /^rw1_(read|write)_([0-9a-f]{64})([0-9a-f]{64})$/
const ED25519_PKCS8_HEADER = Buffer.from('302e020100300506032b657004220420', 'hex')

/** A new cluster secret: 64 hex digits. */
export function generateSecret(): string {
  return randomBytes(32).toString('hex')
}

/**
 * The client token of a role. It is the same every time, and reveals neither the secret nor the other token.
 *
 * @example
 * const db = await connect({ peers, secret: deriveToken(secret, 'read') })
 */
export function deriveToken(secret: string, role: TokenRole): string {
  const credential = parseSecret(secret)
  return `rw1_${role}_${keyOfRole(credential, role).toString('hex')}${credential.clusterKey.toString('hex')}`
}

/** Reads a secret or a token. The error never shows the text, which may be a secret with one slip in it. */
export function parseCredential(text: string): Credential {
  const plain = normalise(text)
  if (SECRET.test(plain)) return expand(Buffer.from(plain, 'hex'))
  const [, role, key, clusterKey] = TOKEN.exec(plain) ?? []
  if (key === undefined || clusterKey === undefined) {
    throw invalid(
      'the secret is neither 64 hex digits nor a whole token (rw1_read_… or rw1_write_…): make one with `rangewave secret`',
    )
  }
  return { role: role as TokenRole, key: Buffer.from(key, 'hex'), clusterKey: Buffer.from(clusterKey, 'hex') }
}

/** Like `parseCredential`, where a token will not do. */
export function parseSecret(text: string): Secret {
  const credential = parseCredential(text)
  if (isSecret(credential)) return credential
  throw invalid('this is a client token: give the cluster secret (64 hex digits)')
}

/** What an HTTP bearer may do, if anything. The time taken does not depend on how near a guess is. */
export function roleOfBearer(secret: string, presented: string): Role | undefined {
  const digest = hmac(DIGEST_KEY, normalise(presented))
  return bearersOf(secret).filter((bearer) => timingSafeEqual(bearer.digest, digest))[0]?.role
}

const DIGEST_KEY = randomBytes(32)

interface Bearer {
  role: Role
  digest: Buffer
}

let known: { secret: string; bearers: Bearer[] } | undefined

/** Remembers the last secret's bearers: deriving the cluster key costs more than serving a request. */
function bearersOf(secret: string): Bearer[] {
  if (known?.secret !== secret) {
    const bearers = (['read', 'write', 'peer'] as const).map((role) => ({
      role,
      digest: hmac(DIGEST_KEY, role === 'peer' ? normalise(secret) : deriveToken(secret, role)),
    }))
    known = { secret, bearers }
  }
  return known.bearers
}

/** The key that a holder of `role` has, as a holder of the secret works it out. */
export function keyOfRole(secret: Secret, role: Role): Buffer {
  return role === 'peer' ? secret.key : hmac(secret.key, `rangewave/1 token ${role}`)
}

function isSecret(credential: Credential): credential is Secret {
  return 'signingKey' in credential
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

function normalise(text: string): string {
  return text.trim().toLowerCase()
}
