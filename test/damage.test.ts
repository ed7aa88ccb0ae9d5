import * as fs from 'node:fs'
import { join } from 'node:path'
import { LocalCluster, type LocalPeer } from '@rangewave/cli'
import { collect } from '@rangewave/sim'
import { expect, onTestFinished, test } from 'vitest'
import { connect } from '../src/index.js'
import { ask } from './command.js'

const SETTLING = { timeout: 60_000, interval: 200 }
/** Too unlike each other for LevelDB to compress, so a value can be found in its files. */
const ROWS = Array.from({ length: 600 }, (_, n) => ({ key: `k${1000 + n}`, value: crypto.randomUUID() }))

/** Flips a bit in place, in each value that is found in the peer's tables. */
function flipValues({ folder }: LocalPeer) {
  const tables = fs.readdirSync(join(folder, 'db')).filter((name) => name.endsWith('.ldb'))
  expect(tables).not.toEqual([])
  for (const path of tables.map((name) => join(folder, 'db', name))) {
    const bytes = fs.readFileSync(path)
    for (const at of ROWS.map(({ value }) => bytes.indexOf(value))) if (at >= 0) bytes[at]! ^= 1
    fs.writeFileSync(path, bytes, { flag: 'r+' })
  }
}

test('a peer whose tables are damaged, stopped or running, serves no bad row and is filled again by itself', async () => {
  const cluster = new LocalCluster({ args: ['--policy', 'off', '--repair-after', '3600'] })
  onTestFinished(() => cluster.close())
  const db = await connect({ peers: [(await cluster.add()).address] })
  onTestFinished(() => db.close())
  await db.putMany(ROWS)
  const [peer] = await Promise.all([cluster.add({ args: ['--http', '127.0.0.1:0'] }), cluster.add()])
  const { id } = peer

  // A running peer finds only damage that it reads, and `check` can pass while it is still to be given a range.
  const leadsRows = async () =>
    (await db.status()).ranges.some(({ primary, keys, moving }) => primary === id && keys > 0 && !moving)

  for (const when of ['stopped', 'running']) {
    await expect.poll(leadsRows, SETTLING).toBe(true)
    await expect.poll(async () => (await ask(peer, ['check'])).code, SETTLING).toBe(0)
    // A start turns LevelDB's log into a table.
    await peer.restart()
    if (when === 'stopped') await peer.stop()
    flipValues(peer)
    if (when === 'stopped') await peer.start()
    const reads: unknown[] = []
    const warnings = async () => {
      reads.push(await collect(db.range()))
      return (await db.status()).warnings
    }
    await expect.poll(warnings, SETTLING).toEqual([expect.stringMatching(`${id} found damage.*has been filled again`)])
    for (const rows of reads) expect(rows).toMatchObject(ROWS)
    expect(fs.existsSync(join(peer.folder, 'damaged'))).toBe(false)
    const metrics = await (await fetch(`${peer.url}metrics`)).text()
    expect(metrics).toMatch(/^rangewave_damage_found 1$.*^rangewave_damage_repairing 0$/ms)
  }
  expect(await ask(peer, ['check'])).toMatchObject({ code: 0 })
})
