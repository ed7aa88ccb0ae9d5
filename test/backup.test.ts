import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { LocalCluster } from '@rangewave/cli'
import { expect, onTestFinished, test } from 'vitest'
import { connect } from '../src/index.js'
import { ask, failure } from './command.js'

test('backup and restore carry every byte, and refuse what would lose data', async () => {
  const cluster = new LocalCluster()
  onTestFinished(() => cluster.close())
  const peer = await cluster.add()
  const db = await connect({ peers: cluster.addresses, keyEncoding: 'view', valueEncoding: 'view' })
  onTestFinished(() => db.close())
  const rows = Array.from({ length: 256 }, (_, byte) => ({
    key: Buffer.of(byte),
    value: Buffer.alloc(byte * 50, byte),
  }))
  await db.putMany(rows)
  const [file, cut, notes] = ['all.backup', 'cut.backup', 'notes.txt'].map((name) => join(cluster.folder, name)) as [
    string,
    string,
    string,
  ]
  writeFileSync(notes, 'not a backup')

  const [saved, overNotes] = await Promise.all([ask(peer, ['backup', file, '--json']), ask(peer, ['backup', notes])])
  expect(JSON.parse(saved.out)).toEqual({ file, keys: 256, bytes: statSync(file).size })
  expect(overNotes).toMatchObject(failure(2, /exists and is not a backup/))
  expect(readFileSync(notes, 'utf8')).toBe('not a backup')
  expect(readdirSync(cluster.folder).sort()).toEqual(['all.backup', 'notes.txt', 'peer-1'])
  expect(await ask(peer, ['restore', file])).toMatchObject(failure(1, /not empty.*--force/))

  await db.deleteRange({ unbounded: true })
  writeFileSync(cut, readFileSync(file).subarray(0, -1))
  expect(await ask(peer, ['restore', cut])).toMatchObject(failure(2, /damaged: it is cut short/))
  expect(await ask(peer, ['restore', file])).toMatchObject({ code: 0, out: 'Restored 256 keys.\n' })
  expect((await db.page({ limit: 1000 })).entries).toMatchObject(rows)
})
