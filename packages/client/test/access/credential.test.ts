import { expect, test } from 'vitest'
import { accessOfBearer } from '../../src/access/bearer.js'
import { deriveToken, generateSecret, parseCredential, parseSecret } from '../../src/access/credential.js'

const secret = '0123456789abcdef'.repeat(4)
const roleOfBearer = (valid: string, text: string) => accessOfBearer(parseSecret(valid), text)?.role
const [read, write] = [deriveToken(secret, 'read'), deriveToken(secret, 'write')]

test('secrets are 64 hex digits, and differ', () => {
  expect(generateSecret()).toMatch(/^[0-9a-f]{64}$/)
  expect(generateSecret()).not.toBe(generateSecret())
})

test('a secret or token is read whatever its case and the whitespace around it', () => {
  const texts = [`\ufeff ${secret.toUpperCase()}\r\n`, `${read}\n`, `\t${write}`]
  expect(texts.map((text) => parseCredential(text).role)).toEqual(['peer', 'read', 'write'])
  expect(texts.map((text) => roleOfBearer(secret, text))).toEqual(['peer', 'read', 'write'])
  expect(deriveToken(texts[0]!, 'read')).toBe(read)
})

test.each(['', secret.slice(1), `${secret}0`, `${secret.slice(1)}g`, read.slice(0, -1), read.replace('read', 'peer')])(
  'bad text %# is refused without being shown',
  (text) => {
    const refusal = { code: 'INVALID_ARGUMENT', message: expect.not.stringMatching(/[0-9a-f]{8}|\n/) }
    expect(() => parseCredential(text)).toThrow(expect.objectContaining(refusal))
    expect(roleOfBearer(secret, text)).toBeUndefined()
  },
)

test('a token gives no stronger one', () => {
  expect(() => deriveToken(read, 'write')).toThrow('this is a client token')
  expect(roleOfBearer(secret, read.replace('read', 'write'))).toBeUndefined()
  expect(roleOfBearer(secret, parseCredential(read).key.toString('hex'))).toBeUndefined()
})

test("another cluster's bearers have no role", () => {
  const other = generateSecret()
  expect([secret, read, write].map((text) => roleOfBearer(other, text))).toEqual([undefined, undefined, undefined])
})
