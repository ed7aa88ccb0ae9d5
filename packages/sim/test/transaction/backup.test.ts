import { backUp, Client, DEFAULT_TIMEOUT_MS, encodingsFor, restore } from '@rangewave/client'
import { encodeRow, VALUE_BYTES_MAX } from '@rangewave/protocol'
import { collect } from '@rangewave/sim'
import { expect, test } from 'vitest'
import type { SimCluster } from '../../src/index.js'
import { code, contentsOf, killedBefore, LETTERS, onSpread, ownerOf, puts, tampered } from './spread.js'

/** In chunks that do not follow the blocks. */
const from = (file: Buffer) =>
  async function* () {
    for (let at = 0; at < file.length; at += 5000) yield await Promise.resolve(file.subarray(at, at + 5000))
  }

function dropped(cluster: SimCluster) {
  const drops: string[] = []
  cluster.logListeners.push(({ message }) => message.startsWith('dropped a capture') && drops.push(message))
  return drops
}

test('a backup is one moment, however slowly it is read, and loads into a cluster of another size', async () => {
  const keys = LETTERS.flatMap((letter) => Array.from({ length: 20 }, (_, index) => `${letter}/é${index}`))
  const value = 'x'.repeat(3000)
  const chunks: Uint8Array[] = []
  await onSpread(async (db, cluster) => {
    const drops = dropped(cluster)
    await db.putMany(puts(keys, value))
    for await (const chunk of backUp(db)) {
      if (chunks.push(chunk) > 1) continue
      await db.deleteRange({ unbounded: true })
      await db.put('zz', 'later')
      await cluster.world.sleep(20_000)
    }
    await cluster.world.sleep(25_000)
    expect(drops).toEqual([])
  })
  await onSpread(
    async (db) => {
      const file = from(Buffer.concat(chunks))
      const expected = Object.fromEntries(keys.map((key) => [key, value]))
      expect(await restore(db, file)).toEqual({ keys: keys.length })
      expect(await contentsOf(db)).toEqual(expected)
      await db.batch(puts(['a/é0', 'other'], 'changed'))
      await expect(restore(db, file)).rejects.toMatchObject(code('REFUSED'))
      expect(await db.get('a/é0')).toBe('changed')
      await restore(db, file, { force: true })
      expect(await contentsOf(db)).toEqual({ ...expected, other: 'changed' })
    },
    { peers: 2 },
  )
})

test('any changed, missing or extra byte is refused before anything is written', () =>
  onSpread(
    async (db) => {
      expect(await restore(db, from(Buffer.concat(await collect(backUp(db)))))).toEqual({ keys: 0 })
      await db.batch(puts(['a', 'z'], 'value'))
      const file = Buffer.concat(await collect(backUp(db)))
      await db.deleteRange({ unbounded: true })
      const flipped = (at: number, bit: number) =>
        Buffer.from(file.map((byte, index) => (index === at ? byte ^ bit : byte)))
      const damaged = [...file.keys()].flatMap((at) => [flipped(at, 1), flipped(at, 128), file.subarray(0, at)])
      for (const each of [...damaged, Buffer.concat([file, file])]) {
        await expect(restore(db, from(each))).rejects.toMatchObject(code('INVALID_ARGUMENT'))
      }
      await expect(restore(db, from(flipped(20, 2)))).rejects.toThrow(/format 3.*upgrade/)
      expect(await db.count()).toBe(0)
    },
    { peers: 2 },
  ))

test('the barrier and the captures of a client that dies go by themselves', () =>
  onSpread(async (db, cluster) => {
    const drops = dropped(cluster)
    await killedBefore(cluster, 'decide', (victim) => collect(backUp(victim)))
    const killedMs = cluster.world.nowMs
    expect(await db.get('z', { timeout: 100 })).toBeUndefined()
    await Promise.all(LETTERS.map((key) => db.put(key, '1')))
    expect(cluster.world.nowMs - killedMs).toBeGreaterThan(1000)
    expect(cluster.world.nowMs - killedMs).toBeLessThan(5000)
    await cluster.world.sleep(25_000)
    expect(drops).toHaveLength(4)
  }))

test('a barrier that lifted too early is set again', () =>
  onSpread(async (db, cluster) => {
    await db.batch(puts(['a', 'z'], 'old'))
    let decisions = 0
    const stalled = await tampered(cluster, async ({ method, send, call }) => {
      if (method === 'keepAlive') return {}
      if (method === 'decide' && decisions++ === 0) await db.batch(puts(['a', 'z'], 'new'))
      call.deadlineMs += 5000
      return send()
    })
    expect(Buffer.concat(await collect(backUp(stalled.db))).toString()).toMatch(/anew.*znew/s)
  }))

test('a backup that cannot begin holds up no writes, and one that loses a capture says so', () =>
  onSpread(
    async (db, cluster) => {
      await db.batch(puts(['a', 'z'], '1'))
      const { machine } = ownerOf(cluster, 'z')
      const begun = backUp(db)
      await begun.next()
      cluster.crash(machine)
      const failing = expect(backUp(db, { timeout: 3000 }).next()).rejects.toMatchObject(code('UNAVAILABLE'))
      await cluster.world.sleep(500)
      await db.put('a', '2', { timeout: 100 })
      await failing
      await cluster.start(machine).ready
      await expect(collect(begun)).rejects.toThrow(/broke off.*restarted/)
    },
    { peers: 2, replicas: 1 },
  ))

test('a peer keeps a bounded number of captures', () =>
  onSpread(
    async (db) => {
      await db.put('a', '1')
      const open = Array.from({ length: 320 }, () => backUp(db))
      for (const backup of open) await backup.next()
      await expect(backUp(db, { timeout: 1000 }).next()).rejects.toThrow('too many backups')
      await open[0]?.return()
      expect(await collect(backUp(db))).toHaveLength(2)
    },
    { peers: 1 },
  ))

test('rows that the disk has yet to take are backed up in pages of the usual size', () =>
  onSpread(
    async (db, cluster) => {
      const keys = LETTERS.slice(0, 17)
      const row = encodeRow(1, Buffer.alloc(VALUE_BYTES_MAX))
      const { rows } = ownerOf(cluster, 'a').primary.replica.range
      // As when large writes were applied along with the barrier.
      const busy = await tampered(cluster, ({ method, send }) => {
        if (method === 'capture') for (const key of keys) rows.replace(key, undefined, row)
        return send()
      })
      expect(await collect(backUp(busy.db))).toHaveLength(keys.length + 1)
      expect(await db.count()).toBe(keys.length)
    },
    { peers: 1 },
  ))

test('a read-only token is told what it may not do', () =>
  onSpread(
    async (_, cluster) => {
      const { session, close } = await cluster.session({ role: 'read' })
      const reader = new Client(session, encodingsFor<string, string>(), DEFAULT_TIMEOUT_MS, close)
      const refusal = (what: string) => ({ code: 'UNAUTHORIZED', message: `${what} needs a read-write token` })
      await expect(backUp(reader).next()).rejects.toMatchObject(refusal('backup'))
      await expect(reader.batch(puts(['a', 'z'], '1'))).rejects.toMatchObject(refusal('writing'))
    },
    { peers: 2 },
  ))
