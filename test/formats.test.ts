import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { LocalCluster, type LocalPeer } from '@rangewave/cli'
import { collect } from '@rangewave/sim'
import { afterEach, beforeEach, expect, test } from 'vitest'
import { connect } from '../src/index.js'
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
