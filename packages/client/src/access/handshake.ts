/*
 * The three frames that open every channel, after Noise has settled who is at each end:
 *
 *   challenge  acceptor to dialler  a nonce, or nothing if the cluster has no secret
 *   claim      dialler to acceptor  role, a nonce and a MAC under the role's key, or nothing
 *   verdict    acceptor to dialler  admitted or why not, then a signature under the cluster key
 *
 * Both proofs cover their direction, both peer ids, the protocol, the role and both nonces.
 */
import { createPublicKey, randomBytes, sign, timingSafeEqual, verify } from 'node:crypto'
import { RangewaveError, type Protocol, type Role } from '@rangewave/protocol'
import { hmac, keyOfRole, type Credential, type Secret } from './credential.js'

export const HANDSHAKE_FRAME_BYTES_MAX = 128

const NONCE_BYTES = 16
const MAC_BYTES = 32
const ROLES: readonly Role[] = ['read', 'write', 'peer']
const NOTHING = Buffer.alloc(0)
const ADMITTED = 0

/** On the wire, a refusal is its place in this list, counted from 1. */
const REFUSALS = ['wrong secret', 'weak token', 'not ready', 'full'] as const

export type Refusal = (typeof REFUSALS)[number]

/** What a handshake is about. */
export interface HandshakeContext {
  dialler: string
  acceptor: string
  protocol: Protocol
}

export type AuthResult = { role: Role; verdict: Buffer } | { refusal: Refusal }

export interface Challenge {
  frame: Buffer
  judge(claim: Buffer): AuthResult
}

export interface RoleClaim {
  frame: Buffer
  /** Throws unless the acceptor admitted the dialler and proved that it holds the secret. */
  check(verdict: Buffer): void
}

/** The acceptor's side. With no secret, everyone is a peer. */
export function makeChallenge(secret: Secret | undefined, parties: HandshakeContext): Challenge {
  if (!secret) {
    const admitted: AuthResult = { role: 'peer', verdict: Buffer.of(ADMITTED) }
    return { frame: NOTHING, judge: (claim) => (claim.length === 0 ? admitted : { refusal: 'wrong secret' }) }
  }
  const challenge = randomBytes(NONCE_BYTES)
  return {
    frame: challenge,
    judge(claim) {
      const role = ROLES[claim[0] ?? -1]
      if (!role || claim.length !== 1 + NONCE_BYTES + MAC_BYTES) return { refusal: 'wrong secret' }
      const head = claim.subarray(0, -MAC_BYTES)
      const mac = hmac(keyOfRole(secret, role), transcript('claim', parties, challenge, head))
      if (!timingSafeEqual(mac, claim.subarray(-MAC_BYTES))) return { refusal: 'wrong secret' }
      if (role !== 'peer' && parties.protocol !== 'data') return { refusal: 'weak token' }
      const signature = sign(null, transcript('verdict', parties, challenge, head), secret.signingKey)
      return { role, verdict: Buffer.concat([Buffer.of(ADMITTED), signature]) }
    },
  }
}

export function refusalFrame(refusal: Refusal): Buffer {
  return Buffer.of(REFUSALS.indexOf(refusal) + 1)
}

/** The dialler's side. Throws if only one end has a secret. */
export function makeClaim(credential: Credential | undefined, parties: HandshakeContext, challenge: Buffer): RoleClaim {
  if (!credential) {
    if (challenge.length > 0) {
      throw unauthorized('the cluster needs a secret and none was given: set RANGEWAVE_SECRET or use --secret-file')
    }
    return { frame: NOTHING, check: (verdict) => checkAdmitted(verdict, parties) }
  }
  if (challenge.length === 0) {
    throw unauthorized('a secret was given but the cluster has none: leave it out, or check the address')
  }
  if (challenge.length !== NONCE_BYTES) throw unauthorized(NO_PROOF)
  const head = Buffer.concat([Buffer.of(ROLES.indexOf(credential.role)), randomBytes(NONCE_BYTES)])
  return {
    frame: Buffer.concat([head, hmac(credential.key, transcript('claim', parties, challenge, head))]),
    check(verdict) {
      checkAdmitted(verdict, parties)
      const x = credential.clusterKey.toString('base64url')
      const key = createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x }, format: 'jwk' })
      if (!verify(null, transcript('verdict', parties, challenge, head), key, verdict.subarray(1))) {
        throw unauthorized(NO_PROOF)
      }
    },
  }
}

const NO_PROOF = 'the other end did not prove that it holds the cluster secret: check the address and the token'

function checkAdmitted(verdict: Buffer, { protocol }: HandshakeContext): void {
  if (verdict[0] === ADMITTED) return
  switch (REFUSALS[(verdict[0] ?? 0) - 1]) {
    case 'wrong secret':
      throw unauthorized("wrong secret or token: use this cluster's secret, or a token made from it")
    case 'weak token':
      throw unauthorized(`a client token cannot use the ${protocol} protocol: give the cluster secret`)
    case 'not ready':
      throw new RangewaveError('UNAVAILABLE', 'the peer is not serving yet')
    case 'full':
      throw new RangewaveError('UNAVAILABLE', 'the peer has too many connections')
    case undefined:
      throw new RangewaveError('UNAVAILABLE', 'the answer was malformed')
  }
}

function transcript(step: 'claim' | 'verdict', parties: HandshakeContext, challenge: Buffer, head: Buffer): Buffer {
  const { dialler, acceptor, protocol } = parties
  const nonces = [challenge.toString('hex'), head.toString('hex')]
  return Buffer.from(JSON.stringify(['rangewave/1', step, dialler, acceptor, protocol, ...nonces]))
}

function unauthorized(message: string): RangewaveError {
  return new RangewaveError('UNAUTHORIZED', message)
}
