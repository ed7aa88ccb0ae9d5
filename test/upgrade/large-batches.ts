import { randomBytes } from 'node:crypto'
import { expect, vi } from 'vitest'
import { type Db, digestOf, rowKey } from './rows.js'

/** No row lies under it, and each batch is deleted before keys move again, so a batch falls into one range. */
const PREFIX = rowKey(50, '/batch/')

/** One more key than a batch may have below cluster level 2. */
const LEVEL_2_KEYS = 10_001

/** Only ends a wait that hangs. */
const LEVEL_TIMEOUT_MS = 90_000

type Put = { type: 'put'; key: string; value: Uint8Array }

function randomPuts(count: number, valueBytes: number): Put[] {
  return Array.from({ length: count }, (_, index) => ({
    type: 'put',
    key: PREFIX + String(index).padStart(5, '0'),
    value: randomBytes(valueBytes),
  }))
}

/** 3 MiB is more than one part. A released client sends it in one request, until a peer at level 2 refuses that. */
export async function expectLargeBatchCommits(writer: Db, reader: Db): Promise<void> {
  const puts = randomPuts(48, 64 * 1024)
  await writer.batch(puts)
  await expectStoredThenDelete(reader, puts)
}

/** Waits until a batch that only cluster level 2 allows is committed. Any failure but `TOO_LARGE` ends the wait. */
export async function expectLevelRises(writer: Db, reader: Db): Promise<void> {
  const puts = randomPuts(LEVEL_2_KEYS, 4)
  const commits = (): Promise<boolean> =>
    writer.batch(puts).then(
      () => true,
      (error) => (error.code === 'TOO_LARGE' ? false : Promise.reject(error)),
    )
  await vi.waitUntil(commits, { timeout: LEVEL_TIMEOUT_MS, interval: 1000 })
  await expectStoredThenDelete(reader, puts)
}

async function expectStoredThenDelete(db: Db, puts: Put[]): Promise<void> {
  const found = new Map<string, string>()
  for await (const { key, value } of db.range({ prefix: PREFIX })) {
    found.set(Buffer.from(key).toString(), digestOf(value))
  }
  const wrong = puts.find(({ key, value }) => found.get(key) !== digestOf(value))
  expect(wrong?.key, 'the first key of the batch that is missing or differs').toBeUndefined()
  expect(found.size).toBe(puts.length)
  await db.deleteRange({ prefix: PREFIX })
}
