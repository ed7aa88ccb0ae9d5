import type { Client, WatchEvent } from '@rangewave/client'
import { pagesOf, prefixSpan } from '@rangewave/protocol'
import { clientOf, collect, type SimCluster } from '@rangewave/sim'
import { expect, test } from 'vitest'
import { codeOf, groupOf, ROWS, scenario } from '../cluster/scenario.js'
import { puts, tampered } from '../transaction/spread.js'
import {
  cursorNow,
  follow,
  leads,
  loseAndRecover,
  MOVES,
  numbered,
  onThreePeers,
  resumed,
  splitAt,
  take,
  textOf,
  until,
  untilReady,
} from './rig.js'

const M = { prefix: 'm/' }
const MINUTE_MS = 60_000

/** The number of stored keys that hold the history and the watches of the range of `m`. */
async function storedHistory(cluster: SimCluster) {
  const { table } = groupOf(cluster, 'm').primary.replica.range
  const pages = await Promise.all([...'hiw'].map((prefix) => collect(pagesOf(table.scan(prefixSpan(prefix), false)))))
  return pages.flat(2).length
}

test('every kind of committed change shows, and nothing else', () =>
  onThreePeers(async (cluster, db) => {
    const { events } = await follow(db, M)
    const { version } = await db.put('m/1', 'put')
    await db.put('m', 'outside')
    await db.del('m/absent')
    await codeOf(db.put('m/1', 'refused', { ifAbsent: true }))
    await codeOf(db.batch([...puts(['a', 'm/2'], 'refused'), { type: 'check', key: 'm/1', ifAbsent: true }]))
    await (await db.lock('m/lock')).release()
    await db.increment('m/2')
    await db.transaction((tx) => [tx.put('a', 'tx'), tx.del('m/1')])
    await db.deleteRange(M)
    await db.put('m/3', 'brief', { ttl: 100 })
    await cluster.world.sleep(1000)
    expect(events.map(textOf)).toEqual(['m/1=put', 'm/2=1', 'm/1 deleted', 'm/2 deleted', 'm/3=brief', 'm/3 expired'])
    expect(events[0]).toMatchObject({ version })
  }))

test.each(Object.entries(MOVES))('a watch and its cursors go on after %s', (_, move) =>
  onThreePeers(async (cluster, db) => {
    const { events, cursor } = await follow(db, M)
    await db.put('m/1', 'before')
    await move(cluster)
    await db.put('m/1', 'after')
    await until(cluster, () => events.length >= 2)
    expect(events.map(textOf)).toEqual(['m/1=before', 'm/1=after'])
    expect(await resumed(await cluster.client(), cursor)).toEqual(['m/1=before', 'm/1=after'])
    expect(await resumed(db, events[0]!.cursor)).toEqual(['m/1=after'])
  }),
)

test('history lasts five minutes after the last watcher, and is then deleted', () =>
  scenario(1, {}, async (cluster, db) => {
    await db.put('m/0', 'unwatched')
    expect(await storedHistory(cluster)).toBe(0)
    const { cursor, stop } = await follow(db, M)
    // Just before the watch would be renewed, when the least is left.
    await cluster.world.sleep(MINUTE_MS - 500)
    await stop()
    await db.put('m/1', 'kept')
    await cluster.world.sleep(5 * MINUTE_MS - 100)
    expect(await resumed(db, cursor)).toEqual(['m/1=kept'])
    expect(await storedHistory(cluster)).toBeGreaterThan(0)
    await cluster.world.sleep(6 * MINUTE_MS + 2000)
    expect(await storedHistory(cluster)).toBe(0)
    expect(await resumed(db, cursor)).toBe('HISTORY_GONE')
  }))

test("a quiet watch's cursor outlasts the history's time, a move, and another span that overflows it", () =>
  onThreePeers(
    async (cluster, db) => {
      const [quiet, busy] = [await follow(db, M), await follow(db, { prefix: 'm-busy/' })]
      for (const key of numbered('m-busy/', 60)) {
        await db.put(key, 'x'.repeat(100))
        await cluster.world.sleep(500)
        if (key.endsWith('30')) await MOVES['a handoff'](cluster)
      }
      await quiet.stop()
      await db.put('m/1', 'at last')
      expect(busy.events).toHaveLength(60)
      expect(await resumed(db, busy.cursor)).toBe('HISTORY_GONE')
      expect(await resumed(db, quiet.cursor)).toEqual(['m/1=at last'])
    },
    { tunables: { historyBytesMax: 1000, historyKeepMs: 10_000 } },
  ))

test('a delete at the very edge of the history is given, or the cursor is refused', () =>
  onThreePeers(
    async (_, db) => {
      await db.batch(puts(['m/a', 'm/b'], ''))
      const before = await cursorNow(db, M)
      await db.deleteRange(M)
      const [first, second] = await untilReady(db, { cursor: before })
      const lacking = new Map([
        [before, ['m/a deleted', 'm/b deleted']],
        [first!.cursor, ['m/b deleted']],
        [second!.cursor, []],
      ])
      const refused = new Set<string>()
      for (const key of numbered('m/', 40)) {
        await db.put(key, '')
        for (const [cursor, changes] of lacking) {
          changes.push(`${key}=`)
          const found = await resumed(db, cursor)
          if (found === 'HISTORY_GONE') refused.add(cursor)
          else expect([found, refused.has(cursor)]).toEqual([changes, false])
        }
      }
      expect([...refused]).toEqual([...lacking.keys()])
    },
    { tunables: { historyBytesMax: 320 } },
  ))

test('a starved reader slows no writer, and gets HISTORY_GONE in place of a gap', () =>
  onThreePeers(
    async (cluster, db) => {
      const timeToWrite = async (prefix: string) => {
        const startMs = cluster.world.nowMs
        for (const key of numbered(prefix, 100)) await db.put(key, 'x'.repeat(100))
        return cluster.world.nowMs - startMs
      }
      const unwatchedMs = await timeToWrite('l/')
      const starved = db.watch(M)
      await take(starved, 1)
      const first = take(starved, 1)
      expect(await timeToWrite('m/')).toBeLessThan(1.5 * unwatchedMs)
      const events = await first
      const read = async () => {
        for await (const event of starved) events.push(event)
      }
      expect(await codeOf(read())).toBe('HISTORY_GONE')
      expect(events).toMatchObject(numbered('m/', events.length).map((key) => ({ key })))
    },
    { tunables: { historyBytesMax: 2000 } },
  ))

test.each([
  ['changes', false],
  ['initial rows', true],
])('a reader that works steadily through one page of %s is still a watcher', (_, initial) =>
  onThreePeers(
    async (cluster, db) => {
      const write = () => db.batch(puts(numbered('m/', 100), ''))
      const watch = db.watch({ ...M, initial })
      if (!initial) await take(watch, 1)
      await write()
      for (let count = 0; count < 100; count++) {
        await take(watch, 1)
        await cluster.world.sleep(200)
      }
      await db.put('m/last', '')
      await cluster.world.sleep(100)
      await db.put('m/last', 'again')
      expect((await take(watch, 2)).map(textOf)).toEqual(['m/last=', 'm/last=again'])
    },
    { tunables: { historyKeepMs: 10_000 } },
  ),
)

test('a reader that keeps up outlasts the history, also where a watch was split and handed back', () =>
  onThreePeers(
    async (cluster, db) => {
      const { events, ended } = await follow(db, { gte: 'k9', lt: 'n' })
      await MOVES['a split'](cluster)
      await cluster.world.sleep(3000)
      await MOVES['a handoff'](cluster)
      await cluster.world.sleep(3000)
      for (const key of numbered('m/', 100)) {
        await db.put(key, 'x'.repeat(100))
        await cluster.world.sleep(50)
      }
      expect([await Promise.race([ended, cluster.world.sleep(3000)]), events.length]).toEqual([undefined, 100])
    },
    { tunables: { historyBytesMax: 2000 } },
  ))

test('a primary that was cut off never takes a watcher back in time', () =>
  onThreePeers(async (cluster, db) => {
    const { network } = cluster.world
    const [old, ...others] = groupOf(cluster, 'm').machines
    const { session, machine, close } = await cluster.session({}, [{ address: old!.address }])
    const reader = clientOf({ session, close })
    const { events, cursor } = await follow(reader, M)
    await db.put('m/1', '1')
    await until(cluster, () => events.length === 1)

    // The old primary stands still, and so believes that it leads when it wakes.
    network.partition([old!], others)
    old!.stall(8000)
    await until(cluster, () => others.some((other) => leads(cluster, other, 'm')))
    await db.put('m/1', '2')
    await until(cluster, () => events.length === 2)
    network.partition([machine], others)
    const late = resumed(reader, events[1]!.cursor)
    await db.put('m/1', '3')
    await cluster.world.sleep(10_000)
    expect(events.map(textOf)).toEqual(['m/1=1', 'm/1=2'])

    network.heal()
    await until(cluster, () => events.length >= 3)
    expect([events.map(textOf), await late]).toEqual([['m/1=1', 'm/1=2', 'm/1=3'], ['m/1=3']])
    expect(await resumed(reader, cursor)).toEqual(events.map(textOf))
  }))

test('a commit that reserved its version early is not passed by later writes', () =>
  onThreePeers(async (cluster, db) => {
    const { events } = await follow(db, M)
    const slow = await tampered(cluster, async ({ method, send }) => {
      if (method !== 'decide') return send()
      await db.put('m/later', '')
      await cluster.world.sleep(3000)
      expect(events.map(textOf)).not.toContain('m/early=')
      return send()
    })
    await slow.db.batch(puts(['a', 'm/early'], ''))
    await cluster.world.sleep(500)
    expect(events.map(textOf).sort()).toEqual(['m/early=', 'm/later='])
  }))

/** Each cursor must give just the events after its own. Only the order for each key is promised. */
async function expectEveryCursorResumes(db: Client, events: WatchEvent[]) {
  const byKey = (texts: string[]) => texts.toSorted((a, b) => a.slice(0, 6).localeCompare(b.slice(0, 6)))
  for (const [index, { cursor }] of events.entries()) {
    const rest = events.slice(index + 1).filter(({ type }) => type !== 'ready')
    expect(byKey(await resumed(db, cursor))).toEqual(byKey(rest.map(textOf)))
  }
}

test.each([40, 256 * 1024])('every cursor of a batch and of the initial rows resumes (pages of %i bytes)', (bytes) =>
  onThreePeers(
    async (cluster, db) => {
      const keys = numbered('m/', 12)
      await splitAt(cluster, keys[4]!)
      await db.putMany(keys.map((key) => ({ key, value: 'initial' })))
      const initial = await untilReady(db, { ...M, initial: true })
      expect(initial.map(textOf)).toEqual([...keys.map((key) => `${key}=initial`), 'ready'])
      await expectEveryCursorResumes(db, initial)

      const { events } = await follow(db, M)
      await db.batch(puts(keys, 'batch'))
      await db.batch(keys.slice(2, 9).map((key) => ({ type: 'del', key })))
      await until(cluster, () => events.length === 19)
      await expectEveryCursorResumes(db, events)
      await splitAt(cluster, keys[7]!)
      await expectEveryCursorResumes(db, events)
    },
    { tunables: { pageBytesMax: bytes } },
  ),
)

test('a row that changes during the initial scan comes as a change, and a del may name a key that was not seen', () =>
  onThreePeers(
    async (_, db) => {
      await db.batch(puts(['m/1', 'm/2', 'm/3', 'm/4'], 'old'))
      const watch = db.watch({ ...M, initial: true })
      const events = await take(watch, 1)
      await db.put('m/1', 'new')
      await db.put('m/2', 'new')
      await db.del('m/3')
      events.push(...(await take(watch, 5)))
      expect(events.map(textOf)).toEqual(['m/1=old', 'm/4=old', 'm/1=new', 'm/2=new', 'm/3 deleted', 'ready'])
    },
    { tunables: { pageBytesMax: 1 } },
  ))

test('a cursor that is damaged, or from other keys or another cluster, is refused', async () => {
  let cursor = ''
  await onThreePeers(async (_, db) => {
    cursor = await cursorNow(db, M)
    expect(cursor.length).toBeLessThan(100)
    for (const damaged of ['', 'cursor', cursor.slice(1), cursor.slice(0, -1), `${cursor}.`, 7, null])
      expect(await resumed(db, damaged as string)).toBe('INVALID_ARGUMENT')
    for (const other of [{ prefix: 'm' }, { key: 'm/' }, { ...M, lt: 'm/5' }])
      expect(await codeOf(untilReady(db, { ...other, cursor }))).toBe('INVALID_ARGUMENT')
    expect(await codeOf(untilReady(db, { gte: 'm/', lt: 'm0', cursor }))).toBe('ok')
  })
  await scenario(1, { seed: 2 }, async (_, db) => expect(await resumed(db, cursor)).toBe('HISTORY_GONE'))
})

test('recover ends the watches and the cursors of the keys that it rebuilt', () =>
  onThreePeers(async (cluster, db) => {
    const { cursor, ended } = await follow(db, M)
    await db.put('m/1', '')
    await cluster.world.sleep(500)
    await loseAndRecover(cluster)
    expect([await ended, await resumed(db, cursor)]).toEqual(['HISTORY_GONE', 'HISTORY_GONE'])
    expect((await untilReady(db, { ...M, initial: true })).map(textOf)).toEqual(['m/1=', 'ready'])
  }))

test.each(['up', 'down'])('return(), a signal and close() end a waiting watch at once (the cluster is %s)', (state) =>
  onThreePeers(async (cluster, db) => {
    const controller = new AbortController()
    const [returned, signalled, closed] = await Promise.all(
      [M, { ...M, signal: controller.signal }, M].map((options) => follow(db, options)),
    )
    if (state === 'down') for (const machine of cluster.machines) cluster.crash(machine)
    await cluster.world.sleep(30_000)
    const startMs = cluster.world.nowMs
    await returned!.stop()
    expect(await returned!.ended).toBe('returned')
    controller.abort()
    expect(await signalled!.ended).toBe('ABORTED')
    await db.close()
    expect(await closed!.ended).toBe('CLOSED')
    expect(cluster.world.nowMs - startMs).toBeLessThan(1)
    expect(await codeOf(db.watch(M).next())).toBe('CLOSED')
  }),
)

test('a timeout ends a watch whose range is out of reach, and not one that is only quiet', () =>
  onThreePeers(async (cluster, db) => {
    const { ended, events } = await follow(db, { ...M, timeout: 3000 })
    await cluster.world.sleep(20_000)
    await db.put('m/1', '')
    await until(cluster, () => events.length === 1)
    const lostMs = cluster.world.nowMs
    for (const machine of groupOf(cluster, 'm').machines.slice(0, 2)) cluster.crash(machine)
    expect(await ended).toBe('UNAVAILABLE')
    expect(cluster.world.nowMs - lostMs).toBeLessThan(6000)
  }))

test('a range that is down does not hold up the others while the cursor is long', () =>
  scenario(3, { replicas: 1, tunables: { cursorBytesMax: 1 } }, async (cluster, db) => {
    const [first, last] = [ROWS[0]!.key, ROWS.at(-1)!.key]
    const { events } = await follow(db, { gte: first, lte: last })
    expect(groupOf(cluster, first).machines).not.toEqual(groupOf(cluster, last).machines)
    cluster.crash(groupOf(cluster, last).machines[0]!)
    for (let count = 0; count < 5; count++) {
      await db.put(first, `${count}`)
      await cluster.world.sleep(3000)
    }
    expect(events).toHaveLength(5)
  }))
