import { cpSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { LocalCluster, type LocalPeer } from '@rangewave/cli'
import { connectAdmin } from '@rangewave/client'
import { collect } from '@rangewave/sim'
import { afterEach, beforeEach, expect, onTestFinished, test } from 'vitest'
import { type Client, connect } from '../src/index.js'
import { ask } from './command.js'

// Every later release must open these files as they are. A new format gets a folder beside this one.
const FORMAT_1 = fileURLToPath(new URL('fixtures/format-1/', import.meta.url))
/** What both hold. The folder's peer also put and deleted the key `gone`. */
const ROWS = [
  { key: Buffer.of(0), value: Buffer.of(0xff, 0) },
  { key: Buffer.from('GR/Αθήνα'), value: Buffer.from('{"lat":37.98}') },
  { key: Buffer.from('empty'), value: Buffer.alloc(0) },
  { key: Buffer.from('long'), value: Buffer.alloc(9000, 'v') },
  { key: Buffer.of(0xff), value: Buffer.from('last') },
]

/** It has those rows too, in two ranges, with indexes and a row that expires. Its peer was killed just after a batch. */
const FORMAT_2 = fileURLToPath(new URL('fixtures/format-2/', import.meta.url))
/** What that cluster's users held. */
const HELD = JSON.parse(readFileSync(join(FORMAT_2, 'held.json'), 'utf8')) as Record<
  'secret' | 'scoped' | 'revoked' | 'cursor' | 'pageToken',
  string
> & { lockToken: number }

let cluster: LocalCluster
beforeEach(() => void (cluster = new LocalCluster()))
afterEach(() => cluster.close())

async function entriesOf(peer: LocalPeer) {
  const db = await connect({ peers: [peer.address], keyEncoding: 'view', valueEncoding: 'view' })
  return collect(db.range()).finally(() => db.close())
}

test('a data folder of format 1 opens with its rows and versions, and takes writes', async () => {
  cpSync(join(FORMAT_1, 'data'), join(cluster.folder, 'peer-1'), { recursive: true })
  const peer = await cluster.add()
  expect(await entriesOf(peer)).toEqual(ROWS.map((row, index) => ({ ...row, version: index + 1 })))
  expect(await ask(peer, ['put', 'gone', 'back', '--if-absent', '--json'])).toMatchObject({ out: '{"version":8}\n' })
  expect(await ask(peer, ['check'])).toMatchObject({ code: 0 })
})

test('a backup of format 1 restores', async () => {
  const peer = await cluster.add()
  expect(await ask(peer, ['restore', join(FORMAT_1, 'rows.backup')])).toMatchObject({ code: 0 })
  expect(await entriesOf(peer)).toMatchObject(ROWS)
})

async function expectFormat2Rows(db: Client) {
  expect(await db.getMany(ROWS.map(({ key }) => key))).toEqual(ROWS.map(({ value }) => value.toString()))
  expect(await db.count({ prefix: 'pad/' })).toBe(6)
  expect((await db.getEntry('user/2'))?.ttl).toBeGreaterThan(29 * 86_400_000)
  expect(await collect(db.search('names', 'zoe'))).toMatchObject([{ key: 'user/1' }, { key: 'user/2' }])
  await expect(db.put('user/9', '{"mail":"a@example"}')).rejects.toMatchObject({ code: 'CONDITION_FAILED' })
}

test('a data folder of format 2 opens with its log, indexes, history, locks, settings and tokens', async () => {
  cpSync(join(FORMAT_2, 'data'), join(cluster.folder, 'peer-1'), { recursive: true })
  const peer = await cluster.add({ env: { RANGEWAVE_SECRET: HELD.secret } })
  const db = await connect({ peers: peer.address, secret: HELD.secret })
  const reader = await connect({ peers: peer.address, secret: HELD.scoped })
  const admin = await connectAdmin({ peers: peer.address, secret: HELD.secret })
  onTestFinished(async () => void (await Promise.all([db.close(), reader.close(), admin.close()])))

  await expectFormat2Rows(db)
  expect(await db.get(Buffer.of(1))).toBe('logged')
  const { entries } = await reader.queryPage('by-mail', { pageToken: HELD.pageToken })
  expect(entries).toMatchObject([{ key: 'user/2' }, { key: 'user/3' }])
  const events = reader.watch({ cursor: HELD.cursor })[Symbol.asyncIterator]()
  expect((await events.next()).value).toMatchObject({ type: 'put', key: 'user/3' })
  await events.return?.()
  const lock = await db.lock('job')
  await lock.release()
  expect(lock.token).toBeGreaterThan(HELD.lockToken)
  await expect(reader.get('long')).rejects.toMatchObject({ code: 'UNAUTHORIZED' })
  await expect(connect({ peers: peer.address, secret: HELD.revoked })).rejects.toThrow('revoked')
  expect(await admin.getConfig()).toMatchObject({ replicas: 1, repairAfter: 300 })
  expect(await admin.check()).toMatchObject({ faults: [] })
})

test('a backup of format 2 restores with its indexes and times left', async () => {
  const db = await connect({ peers: (await cluster.add()).address })
  onTestFinished(() => db.close())
  await db.restore(join(FORMAT_2, 'rows.backup'))
  await expectFormat2Rows(db)
})
