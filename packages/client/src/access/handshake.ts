/*
 * The three frames that open every channel, after Noise has settled who is at each end:
 *
 *   challenge  acceptor to dialler  a nonce, or nothing if the cluster has no secret
 *   claim      dialler to acceptor  a proof for each of its one or two credentials, or nothing
 *   verdict    acceptor to dialler  admitted or why not, then a signature under the cluster key
 *
 * A dialler's proof is a head and a MAC under the credential's key. The head has the role or a scoped token's claims, and a nonce.
 * Both ends' proofs cover their direction, both peer ids, the protocol, the challenge and the head.
 */
import { createPublicKey, randomBytes, sign, timingSafeEqual, verify } from 'node:crypto'
import { RangewaveError, type Protocol, type Role } from '@rangewave/protocol'
import type { Access } from './bearer.js'
import { CLAIMS_CHARS_MAX, readClaims } from './claims.js'
import { bothOf, type Credential, hmac, keyOf, type Secret } from './credential.js'

const NONCE_BYTES = 16
const MAC_BYTES = 32
const ROLES: readonly Role[] = ['read', 'write', 'peer']
/** Stands in place of a role before a scoped token's claims, which come after their length in two bytes. */
const SCOPED = ROLES.length
const PROOFS_MAX = 2
const NOTHING = Buffer.alloc(0)
const ADMITTED = 0

export const HANDSHAKE_FRAME_BYTES_MAX = PROOFS_MAX * (3 + CLAIMS_CHARS_MAX + NONCE_BYTES + MAC_BYTES)

/** On the wire, a refusal is its place in this list, counted from 1. */
const REFUSALS = ['wrong secret', 'weak token', 'not ready', 'full'] as const

export type Refusal = (typeof REFUSALS)[number]

/** What a handshake is about. */
export interface HandshakeContext {
  dialler: string
  acceptor: string
  protocol: Protocol
}

export type AuthResult = (Access & { verdict: Buffer }) | { refusal: Refusal }

export interface Challenge {
  frame: Buffer
  judge(claim: Buffer): AuthResult
}

export interface RoleClaim {
  frame: Buffer
  /** Throws unless the acceptor admitted the dialler and proved that it holds the secret. */
  check(verdict: Buffer): void
}

interface Proof extends Access {
  claims?: string | undefined
  head: Buffer
  mac: Buffer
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
      for (const { role, grant, claims, head, mac } of proofsIn(claim)) {
        const text = transcript('claim', parties, challenge, head)
        const proved = bothOf(secret).find((each) => timingSafeEqual(mac, hmac(keyOf(each, { role, claims }), text)))
        if (!proved) continue
        if (role !== 'peer' && parties.protocol !== 'data') return { refusal: 'weak token' }
        const signature = sign(null, transcript('verdict', parties, challenge, head), proved.signingKey)
        return { role, grant, verdict: Buffer.concat([Buffer.of(ADMITTED), signature]) }
      }
      return { refusal: 'wrong secret' }
    },
  }
}

/** None, if any part of the claim is malformed. */
function proofsIn(claim: Buffer): Proof[] {
  const proofs: Proof[] = []
  for (let rest = claim; rest.length > 0;) {
    const nonceAt = rest[0] === SCOPED && rest.length >= 3 ? 3 + rest.readUInt16BE(1) : 1
    const claims = nonceAt > 1 ? rest.toString('latin1', 3, nonceAt) : undefined
    const role = ROLES[rest[0] ?? -1]
    const access = claims === undefined ? role && { role } : readClaims(claims)
    const [macAt, end] = [nonceAt + NONCE_BYTES, nonceAt + NONCE_BYTES + MAC_BYTES]
    if (!access || end > rest.length || proofs.length === PROOFS_MAX) return []
    proofs.push({ ...access, claims, head: rest.subarray(0, macAt), mac: rest.subarray(macAt, end) })
    rest = rest.subarray(end)
  }
  return proofs
}

function headOf({ role, claims }: Credential): Buffer {
  const holder =
    claims === undefined
      ? Buffer.of(ROLES.indexOf(role))
      : Buffer.concat([Buffer.of(SCOPED, claims.length >> 8, claims.length & 0xff), Buffer.from(claims, 'latin1')])
  return Buffer.concat([holder, randomBytes(NONCE_BYTES)])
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
  const offers = bothOf(credential).map((each) => ({ ...each, head: headOf(each) }))
  return {
    frame: Buffer.concat(
      offers.flatMap(({ key, head }) => [head, hmac(key, transcript('claim', parties, challenge, head))]),
    ),
    check(verdict) {
      checkAdmitted(verdict, parties)
      const isSigned = offers.some(({ clusterKey, head }) => {
        const x = clusterKey.toString('base64url')
        const key = createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x }, format: 'jwk' })
        return verify(null, transcript('verdict', parties, challenge, head), key, verdict.subarray(1))
      })
      if (!isSigned) throw unauthorized(NO_PROOF)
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
