import { BATCH_MAX } from '@rangewave/protocol'
import { expect, test } from 'vitest'
import { TransactionBuffer } from '../src/transaction/buffer.js'

test('a transaction over a limit is told that its reads count', () => {
  const buffer = new TransactionBuffer()
  for (let index = 0; index < BATCH_MAX.keys; index++) buffer.saw(`k${index}`, 1)
  expect(() => buffer.write('one more', undefined)).toThrow(/^a commit of 100001 keys .* reads count/)
  expect(() => buffer.write('k0', new Uint8Array(BATCH_MAX.bytes))).toThrow(/^a commit of \d+ bytes .* 64 MiB/)
})
