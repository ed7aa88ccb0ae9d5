import type { Client } from '@rangewave/client'
import { expect, test } from 'vitest'
import { codeOf, expectRest, groupOf } from '../cluster/scenario.js'
import { onThreePeers, until } from '../coordination/rig.js'
import { openCommits, tampered } from '../transaction/spread.js'
import { keysOf, numberedDocs, putDocs } from './rig.js'

const BY_MAIL = { prefix: '', fields: ['mail'], unique: true }
const user = (mail: unknown) => JSON.stringify({ mail })
const putAll = (db: Client, mails: Record<string, unknown>) =>
  db.batch(Object.entries(mails).map(([key, mail]) => ({ type: 'put', key, value: user(mail) })))

test('every way of writing is refused a value that another row has', () =>
  onThreePeers(async (cluster, db) => {
    await db.createIndex('mail', BY_MAIL)
    await db.put('m', user('x'))
    await expect(db.put('a', user('x'))).rejects.toThrow(
      'the unique index mail refuses "a", whose value would be the same as that of "m"',
    )
    const refused = [
      () => db.put('a', user(['y', 'x'])),
      () => putAll(db, { a: 'y', z: 'x' }),
      () => putAll(db, { a: 'y', b: 'y' }),
      () => putAll(db, { a: 'y', z: 'y' }),
      () => db.transaction((tx) => tx.put('a', user('x'))),
      () => putDocs(db, { a: { mail: 'x' } }),
    ]
    for (const write of refused) expect(await codeOf(write()), String(write)).toBe('CONDITION_FAILED')
    await cluster.world.sleep(200)
    expect([await keysOf(db.query('mail')), openCommits(cluster)]).toEqual([['m'], []])
    const codes = await Promise.all(['x', 'p', 'q', null, null].map((mail, at) => codeOf(db.put(`n${at}`, user(mail)))))
    expect(codes).toEqual(['CONDITION_FAILED', 'ok', 'ok', 'ok', 'ok'])
  }))

test.each(['b', 'z'])('a commit may swap a value with the key %s, or move it there', (other) =>
  onThreePeers(async (_, db) => {
    await db.createIndex('mail', BY_MAIL)
    await putAll(db, { a: 'x', [other]: 'y' })
    await putAll(db, { a: 'y', [other]: 'x' })
    await db.batch([
      { type: 'del', key: other },
      { type: 'put', key: 'a', value: user('x') },
    ])
    await db.put('a', user('x'), { ttl: 100 })
    expect(await keysOf(db.query('mail'))).toEqual(['a'])
  }),
)

test("a put that is short of time is not given another's refusal", () =>
  onThreePeers(async (cluster, db) => {
    await db.createIndex('mail', BY_MAIL)
    await db.put('a', user('x'))
    cluster.world.network.settings.latency = { minMs: 10, maxMs: 10 }
    const codes = new Set()
    for (let timeout = 40; timeout < 400; timeout += 10) {
      const puts = [db.put('b', user('x')), db.put('c', user('y'), { timeout })]
      codes.add((await Promise.all(puts.map(codeOf)))[1])
    }
    expect(codes).toContain('ok')
    expect(codes).not.toContain('CONDITION_FAILED')
  }))

test('a value is free as soon as its row has expired', () =>
  onThreePeers(async (cluster, db) => {
    await db.createIndex('mail', BY_MAIL)
    await db.put('a', user('x'), { ttl: 1000 })
    await cluster.world.sleep(1250)
    expect(await codeOf(db.put('z', user('x')))).toBe('ok')
  }))

test('of many writers of one value just one wins, and the others are told so', () =>
  onThreePeers(async (cluster, db) => {
    await db.createIndex('mail', BY_MAIL)
    const clients = await Promise.all(Array.from({ length: 8 }, () => cluster.client()))
    for (const mail of ['x', 'y', 'z']) {
      const writes = clients.flatMap((each, at) => [
        each.put(`${'az'[at % 2]}${mail}${at}`, user(mail)),
        putAll(each, { [`b${mail}${at}`]: at % 2 ? mail : null, [`y${mail}${at}`]: at % 2 ? null : mail }),
      ])
      expect((await Promise.all(writes.map(codeOf))).sort()).toEqual([...Array(15).fill('CONDITION_FAILED'), 'ok'])
    }
  }))

test('a transaction that has read an old value runs again, and is not refused for it', () =>
  onThreePeers(async (_, db) => {
    await db.createIndex('mail', BY_MAIL)
    await db.put('a', user('x'))
    let runs = 0
    await db.transaction(async (tx) => {
      const value = (await tx.get('a'))!
      if (runs++ === 0) await putAll(db, { a: 'y', z: 'x' })
      tx.put('a', value)
    })
    expect([runs, await db.get('a')]).toEqual([2, user('y')])
  }))

test('a build fails on rows that clash, names them, and leaves nothing', () =>
  onThreePeers(async (cluster, db) => {
    await putAll(db, { a: '007', b: 7, c: null, d: null, z: '007' })
    await expect(db.createIndex('mail', BY_MAIL)).rejects.toMatchObject({
      code: 'CONDITION_FAILED',
      message: 'the keys "a" and "z" have the same value, so index mail cannot be unique',
    })
    await expectRest(cluster)
    expect(await db.indexes()).toEqual([])
    await db.del('z')
    expect(await db.createIndex('mail', BY_MAIL)).toMatchObject({ state: 'ready' })
  }))

test('a build waits for a write that found no rival before the old rows were added', () =>
  onThreePeers(
    async (cluster, db) => {
      await putDocs(db, { ...numberedDocs(50), mz: { mail: 'x' } })
      const isKnown = () => groupOf(cluster, 'm').primary.state.catalog !== undefined
      const slow = await tampered(cluster, async ({ method, send }) => {
        if (method === 'decide') await cluster.world.sleep(1200)
        return send()
      })
      const locking = slow.db.batch([
        { type: 'put', key: 'a', value: '' },
        { type: 'check', key: 'm0', ifAbsent: true },
      ])
      const built = codeOf(db.createIndex('mail', { ...BY_MAIL, prefix: 'm' }))
      await until(cluster, isKnown)
      expect([await codeOf(db.put('m0', user('x'))), await built]).toEqual(['ok', 'CONDITION_FAILED'])
      await locking
    },
    { tunables: { pageBytesMax: 100, callTimeoutMs: 5000 } },
  ))
