import fc from 'fast-check'
import { expect, test } from 'vitest'
import { deriveToken, parseCredential, parseSecret } from '../../src/access/credential.js'
import { makeChallenge, makeClaim, type HandshakeContext } from '../../src/access/handshake.js'

const SECRET = 'ab'.repeat(32)
const secret = parseSecret(SECRET)
const token = parseCredential(deriveToken(SECRET, 'read'))
const parties: HandshakeContext = { dialler: 'client', acceptor: 'peer', protocol: 'data' }
const WRONG = { refusal: 'wrong secret' }

function shake(credential = token, between = parties) {
  const challenge = makeChallenge(secret, between)
  const claim = makeClaim(credential, between, challenge.frame)
  const judgement = challenge.judge(claim.frame)
  if ('refusal' in judgement) throw new Error(judgement.refusal)
  return { challenge, claim, ...judgement }
}

test.each([secret, token])('both ends accept an honest $role', (credential) => {
  const { claim, verdict, role } = shake(credential)
  expect(role).toBe(credential.role)
  expect(() => claim.check(verdict)).not.toThrow()
})

test('a recorded verdict does not answer another claim, even to the same challenge', () => {
  const { challenge, verdict } = shake()
  expect(() => makeClaim(token, parties, challenge.frame).check(verdict)).toThrow('did not prove')
})

test.each<Partial<HandshakeContext>>([
  { dialler: 'relay' },
  { acceptor: 'relay' },
  { dialler: 'peer', acceptor: 'client' },
  { protocol: 'admin' },
])('a claim made for %j cannot be passed on', (change) => {
  const challenge = makeChallenge(secret, parties)
  expect(challenge.judge(makeClaim(secret, { ...parties, ...change }, challenge.frame).frame)).toEqual(WRONG)
})

test.each(['write', 'peer'] as const)("a read token's key cannot claim to be %s", (role) => {
  const challenge = makeChallenge(secret, parties)
  expect(challenge.judge(makeClaim({ ...token, role }, parties, challenge.frame).frame)).toEqual(WRONG)
})

test('a token is not enough to pose as a peer', () => {
  // The impostor's own secret is all that the token gave it, so it can judge this claim and sign a verdict.
  const posing = { ...parseSecret(token.key.toString('hex')), clusterKey: token.clusterKey }
  const challenge = makeChallenge(posing, parties)
  const claim = makeClaim(posing, parties, challenge.frame)
  const { verdict } = challenge.judge(claim.frame) as { verdict: Buffer }
  for (const answer of [verdict, Buffer.of(0), Buffer.concat([Buffer.of(0), claim.frame])]) {
    expect(() => claim.check(answer)).toThrow('did not prove')
  }
})

test('no changed, cut, lengthened or invented proof passes', () => {
  const { challenge, claim, verdict } = shake()
  const forgery = (frame: Buffer) =>
    fc.oneof(
      fc
        .nat(frame.length * 8 - 1)
        .map((bit) => frame.map((byte, at) => (at === bit >> 3 ? byte ^ (1 << (bit & 7)) : byte))),
      fc.nat(frame.length - 1).map((length) => frame.subarray(0, length)),
      fc.uint8Array({ minLength: 1 }).map((tail) => Buffer.concat([frame, tail])),
      fc.uint8Array({ maxLength: 128, size: 'max' }),
    )
  const property = fc.property(forgery(claim.frame), forgery(verdict), (badClaim, badVerdict) => {
    expect(challenge.judge(Buffer.from(badClaim))).toEqual(WRONG)
    expect(() => claim.check(Buffer.from(badVerdict))).toThrow(expect.objectContaining({ name: 'RangewaveError' }))
  })
  fc.assert(property, { seed: 1, numRuns: 1000 })
})
