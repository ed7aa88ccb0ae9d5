import { expect, test } from 'vitest'
import { accessOfBearer } from '../../src/access/bearer.js'
import { PREFIX_BYTES_MAX, PREFIXES_MAX, writeClaims } from '../../src/access/claims.js'
import { deriveToken, generateSecret, parseCredential, parseSecret } from '../../src/access/credential.js'
import { HANDSHAKE_FRAME_BYTES_MAX, makeChallenge, makeClaim } from '../../src/access/handshake.js'
import { createToken, type TokenOptions } from '../../src/access/tokens.js'
import { revokeToken } from '../../src/api/revoke.js'

const [OLD, NEW, OTHER] = [generateSecret(), generateSecret(), generateSecret()]
const parties = { dialler: 'client', acceptor: 'peer', protocol: 'data' } as const
const scoped = (secret: string) => createToken(secret, { role: 'read-only', prefixes: ['a/'], name: 'App_1' }).token

/** What a peer with `secret` makes of a holder of `text`. */
function shake(secret: string, text: string) {
  const challenge = makeChallenge(parseSecret(secret), parties)
  const claim = makeClaim(parseCredential(text), parties, challenge.frame)
  expect(claim.frame.length).toBeLessThanOrEqual(HANDSHAKE_FRAME_BYTES_MAX)
  const judgement = challenge.judge(claim.frame)
  if ('refusal' in judgement) return undefined
  claim.check(judgement.verdict)
  return { role: judgement.role, grant: judgement.grant }
}

test('the tokens of a role are those of the first release', () => {
  expect(deriveToken('ab'.repeat(32), 'read')).toBe(
    'rw1_read_db9b9a95e78a63b3eed9357b739d05928fa45506cbb4ac628cdb56ca4aa121a089022aaa20e62b9f2fd68caa9a59e16f3c24f20e91a9052091a5881b23596d88',
  )
})

test('a scoped token proves what it was made with, in the handshake and as a bearer', () => {
  const beforeMs = Date.now()
  const made = createToken(OLD, { role: 'read-write', prefixes: ['é/', Uint8Array.of(0xff, 0)], expires: 60_000 })
  const access = shake(OLD, made.token)
  expect(access).toMatchObject({ role: 'write', grant: { name: made.name, prefixes: ['\xc3\xa9/', '\xff\x00'] } })
  expect(access?.grant?.expiresMs).toBeGreaterThanOrEqual(beforeMs + 60_000)
  expect(access?.grant?.expiresMs).toBeLessThanOrEqual(Date.now() + 60_000)
  expect(accessOfBearer(parseSecret(OLD), made.token.toUpperCase())).toEqual(access)
  expect(shake(OLD, scoped(OLD))?.grant?.name).toBe('app_1')
})

test('no change to its claims passes', () => {
  const keys = scoped(OLD).slice(-128)
  const forgeries = [
    writeClaims('write', { name: 'app_1', prefixes: ['a/'] }),
    writeClaims('read', { name: 'app_2', prefixes: ['a/'] }),
    writeClaims('read', { name: 'app_1', prefixes: ['a'] }),
    writeClaims('read', { name: 'app_1', prefixes: [] }),
    'rw1_read_',
  ]
  for (const forged of forgeries.map((claims) => claims + keys))
    expect([shake(OLD, forged), accessOfBearer(parseSecret(OLD), forged)]).toEqual([undefined, undefined])
})

test('the two largest tokens fit in a handshake', () => {
  const prefixes = Array.from({ length: PREFIXES_MAX }, (_, at) => Buffer.alloc(PREFIX_BYTES_MAX / PREFIXES_MAX, at))
  const options = { role: 'read-write', prefixes, expires: 1, name: 'n'.repeat(64) } as const
  const both = [OLD, NEW].map((secret) => createToken(secret, options).token).join()
  expect(shake(NEW, both)?.grant?.prefixes).toHaveLength(PREFIXES_MAX)
})

test.each<object>([
  { role: 'peer' },
  { prefix: 'a/' },
  { prefixes: 'a/' },
  { prefixes: [] },
  { prefixes: ['a/', ''] },
  { prefixes: [undefined] },
  { prefixes: ['a'.repeat(PREFIX_BYTES_MAX + 1)] },
  { expires: 0 },
  { expires: NaN },
  { expires: '60' },
  { name: '' },
  { name: 'a b' },
])('%j makes no token', (options) => {
  const make = () => createToken(OLD, { role: 'read-only', ...options } as TokenOptions)
  expect(make).toThrow(expect.objectContaining({ code: 'INVALID_ARGUMENT' }))
})

test('two ends get on if they share either of their secrets, in whichever order', () => {
  const holdings = [[OLD], [NEW], [OLD, NEW], [NEW, OLD], [OTHER, NEW]]
  for (const own of holdings) {
    for (const theirs of holdings) {
      for (const make of [(secret: string) => secret, (secret: string) => deriveToken(secret, 'write'), scoped]) {
        const shared = theirs.filter((secret) => own.includes(secret))
        expect(shake(own.join('\n'), theirs.map(make).join(', ')) !== undefined).toBe(shared.length > 0)
        expect(theirs.filter((secret) => accessOfBearer(parseSecret(own.join()), make(secret)))).toEqual(shared)
      }
    }
  }
  expect(scoped(`${NEW}\n${OLD}`)).toBe(scoped(NEW))
  expect(() => parseSecret(`${OLD} ${NEW} ${OTHER}`)).toThrow('or two')
  expect(() => parseSecret(`${OLD} ${scoped(NEW)}`)).toThrow('client token')
})

test('two tokens go together only if they reach the same keys', () => {
  const token = (secret: string, ...prefixes: string[]) => createToken(secret, { role: 'read-write', prefixes }).token
  expect(shake(OLD, `${token(NEW, 'b/', 'a/', 'a/1')},${token(OLD, 'a/', 'b/')}`)?.role).toBe('write')
  expect(shake(OLD, `${createToken(NEW, { role: 'read-write' }).token},${deriveToken(OLD, 'write')}`)?.role).toBe(
    'write',
  )
  for (const old of [token(OLD, 'a/', 'b/'), deriveToken(OLD, 'write'), OLD])
    expect(() => parseCredential(`${token(NEW, 'a/')},${old}`)).toThrow('the same prefixes')
})

test('a secret is not sent as the name of a token to revoke', async () => {
  const revoking = revokeToken({ peers: '127.0.0.1:1', secret: `${NEW}\n${OLD}` }, OLD.toUpperCase())
  await expect(revoking).rejects.toThrow(/^that is the cluster secret/)
})

test('revoking with no secret is refused before any peer is asked', async () => {
  await expect(revokeToken({ peers: '127.0.0.1:1' }, 'shop')).rejects.toThrow("needs the cluster's secret")
})
