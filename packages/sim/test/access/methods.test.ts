import * as protocol from '@rangewave/protocol'
import {
  entrySpan,
  keyAfter,
  type Method,
  packMutations,
  packRwSet,
  type Position,
  type ReadWriteSet,
} from '@rangewave/protocol'
import { expect, test } from 'vitest'
import { expectRest, ROWS, scenario } from '../cluster/scenario.js'
import { METHODS } from '../serving/front-door.js'
import { all, GRANT, holder, outcomeOf } from './rig.js'

/** Things of the token's, or of someone else's. */
interface Things {
  key: string
  index: { name: string; id: number; prefix: string }
  snapshot: { holder: string; backup: string }
  revision: number
}

interface Attempt {
  method: Method<unknown, unknown>
  input: unknown
  to: Position | undefined
}

const attempt = <In>(method: Method<In, unknown>, input: NoInfer<In>, key?: string, below?: boolean): Attempt => ({
  method,
  input,
  to: key === undefined ? undefined : { key, below },
})

const OWN = 'k1100~'
const id = '0123456789abcdef'
const ticket = { client: id, slot: 0, sequence: 1, stampMs: 0 }
const spanOf = (key: string) => ({ lo: key, hi: keyAfter(key) })
const put = (key: string) => ({ key, value: Buffer.from('x') })
const check = (key: string) => ({ key, value: undefined, ifVersion: 0 })
const rwSet = (some: Partial<ReadWriteSet>) => packRwSet({ writes: [], reads: [], spans: [], ...some })

/**
 * Each request has `key`, or another of `things`, in just one of the places where its method names something. So it must pass with the token's own
 * things, and be refused with another's.
 */
function attemptsOn({ key, index, snapshot, revision }: Things): Attempt[] {
  const p = protocol
  const reach = { lo: key < OWN ? key : OWN, hi: keyAfter(key < OWN ? OWN : key) }
  const inner = spanOf(OWN)
  const rwSets = [{ writes: [put(key)] }, { reads: [check(key)] }, { spans: [reach] }].map(rwSet)
  const part = { id, anchor: OWN, ...inner, rwSet: rwSet({ writes: [put(OWN)] }) }
  const prepare = { ...ticket, barrier: false, part }
  const scan = { limit: 10, keysOnly: false }
  const entries = entrySpan(index.id)
  const definition = { name: 'new', prefix: OWN, fields: ['a'], isText: false, unique: false }
  const held = { ...snapshot, ...reach }
  return [
    attempt(p.LOCATE, {}, key),
    attempt(p.LOCATE, { end: reach.hi }, reach.lo),
    attempt(p.GET, {}, key),
    attempt(p.GET_MANY, { keys: [OWN, key] }, OWN),
    attempt(p.SCAN, { ...scan, end: reach.hi }, reach.lo),
    attempt(p.SCAN, { ...scan, end: reach.lo }, reach.hi, true),
    attempt(p.COUNT, { end: reach.hi, resumed: false }, reach.lo),
    attempt(p.AGGREGATE, { end: reach.hi, field: 'a' }, reach.lo),
    attempt(p.ESTIMATE, { end: reach.hi, ranks: [1] }, reach.lo),
    ...[p.WRITE, p.WRITE_BATCH].flatMap((method) => [
      attempt(method, { ...ticket, mutations: packMutations([put(OWN), put(key)]) }, OWN),
      attempt(method, { ...ticket, mutations: packMutations([put(OWN)]) }, key),
    ]),
    attempt(p.INCREMENT, { ...ticket, key, by: 1 }, OWN),
    attempt(p.LOCK_STEP, { key, owner: id, ttlMs: 100, joins: true }, OWN),
    attempt(p.BEGIN_WATCH, { whole: reach, end: inner.hi }, OWN),
    attempt(p.BEGIN_WATCH, { whole: inner, end: reach.hi }, reach.lo),
    attempt(p.BEGIN_WATCH, { whole: inner, end: inner.hi, lift: { version: 1, key } }, OWN),
    attempt(p.POLL_WATCH, { whole: reach, segments: [{ hi: inner.hi, version: 0 }] }, OWN),
    attempt(p.POLL_WATCH, { whole: inner, segments: [{ hi: reach.hi, version: 0 }] }, reach.lo),
    ...rwSets.flatMap((each) => [
      attempt(p.VALIDATE, { rwSet: each }, OWN),
      attempt(p.COMMIT, { ...ticket, rwSet: each }, OWN),
      attempt(p.PREPARE, { ...prepare, part: { ...part, rwSet: each } }, OWN),
    ]),
    attempt(p.PREPARE, { ...prepare, part: { ...part, anchor: key } }, OWN),
    attempt(p.DECIDE, { ...ticket, id, anchor: key, parts: [] }, OWN),
    attempt(p.DECIDE, { ...ticket, id, anchor: OWN, parts: [spanOf(key)] }, OWN),
    attempt(p.ABORT, { id, parts: [] }, key),
    attempt(p.ABORT, { id, parts: [spanOf(key)] }, OWN),
    attempt(p.KEEP_ALIVE, { id }, key),
    attempt(p.TAKE_TURN, { id, ageMs: 0 }, key),
    attempt(p.END_TURN, { id }, key),
    attempt(p.OPEN_SNAPSHOT, { ...reach, lifeMs: 100 }),
    attempt(p.GET_CAPTURED, { ...held, keys: [OWN] }),
    attempt(p.GET_CAPTURED, { ...snapshot, ...inner, keys: [key] }),
    attempt(p.SCAN_CAPTURED, { ...held, ...scan, reverse: false }),
    attempt(p.AGGREGATE_CAPTURED, held),
    attempt(p.KEEP_SNAPSHOT, { ...snapshot, keep: true }),
    attempt(p.KEEP_SNAPSHOT, { ...snapshot, keep: true, scope: { prefixes: [] } }),
    attempt(p.READ_CATALOG, { name: index.name }, ''),
    attempt(p.CHANGE_CATALOG, { revision: revision - 1, create: { ...definition, prefix: index.prefix } }, ''),
    attempt(p.CHANGE_CATALOG, { revision: revision - 1, create: { ...definition, name: index.name } }, ''),
    attempt(p.CHANGE_CATALOG, { revision: revision - 1, drop: index.name }, ''),
    attempt(p.SCAN_ENTRIES, { id: index.id, end: entries.hi, limit: 10 }, entries.lo),
    attempt(p.JUDGE_POSTINGS, { postings: [OWN, key].map((each) => ({ id: index.id, term: 't', key: each })) }, OWN),
  ]
}

/** These name no key and give none. */
const HARMLESS = ['ping', 'hello']
/** These are about every key, so a token with prefixes is refused whatever it asks. */
const WHOLE_STORE = ['status', 'capture', 'readCapture', 'keepCaptures']

test('every method is refused outside the prefixes, at every peer', () =>
  scenario(4, { replicas: 1 }, async (cluster, db) => {
    const { session: root } = await cluster.session()
    const call = () => root.router.within(10_000)
    await db.createIndex('own', { prefix: 'k110', fields: ['a'] })
    await db.createIndex('other', { prefix: 'k12', fields: ['a'] })
    await db.createIndex('wider', { prefix: 'k1', fields: ['a'] })
    const { indexes, revision } = await root.router.toKey(protocol.READ_CATALOG, { key: '' }, {}, call())
    async function thingsAt(key: string, name: string): Promise<Things> {
      const span = { ...spanOf(key), lifeMs: 3_600_000 }
      const { backup, spans } = await root.router.toAny(protocol.OPEN_SNAPSHOT, span, call())
      return {
        key,
        index: indexes.find((each) => each.name === name)!,
        snapshot: { backup, holder: spans[0]!.holder },
        revision,
      }
    }

    // A new method fails here until it has a request above, or is listed as one that needs none.
    const served = cluster.components()[0]!.server.methods()
    const open = [...METHODS, ...served].filter(({ role }) => role !== 'peer').map(({ name }) => name)
    const tried = attemptsOn(await thingsAt(OWN, 'own')).map(({ method }) => method.name)
    expect(new Set([...tried, ...HARMLESS, ...WHOLE_STORE])).toEqual(new Set(open))

    for (const machine of cluster.machines) {
      const { session } = await holder(cluster, GRANT, machine)
      const seed = { address: machine.address }
      const outcomesOf = (attempts: Attempt[]) =>
        Promise.all(
          attempts.map(async ({ method, input, to }) => {
            const routing = to && { ...to, visited: [], timeoutMs: 500 }
            return `${method.name}: ${await outcomeOf(session.rpc.call(seed, method, input, 5000, routing))}`
          }),
        )
      const isRefusal = (outcome: string) => /out of scope|UNAUTHORIZED/.test(outcome)

      expect((await outcomesOf(attemptsOn(await thingsAt('k1199~', 'own')))).filter(isRefusal)).toEqual([])
      // Just before the first prefix, just after it, between the two, and after the last.
      for (const [key, index] of [
        ['k10\xff', 'other'],
        ['k12', 'wider'],
        ['k1250', 'other'],
        ['k1399', 'wider'],
      ] as const) {
        const outcomes = await outcomesOf(attemptsOn(await thingsAt(key, index)))
        expect(outcomes.filter((outcome) => !outcome.endsWith('out of scope'))).toEqual([])
      }

      for (const { name, protocol: on, role } of served.filter((each) => !tried.includes(each.name))) {
        if (HARMLESS.includes(name)) continue
        const request = { id: 0, method: name, body: new Uint8Array(), routing: { key: OWN, visited: [] } }
        const { failure } = await session.rpc.send(seed, on, request, 5000)
        const message = expect.stringContaining(role === 'peer' ? 'needs the cluster secret' : 'the whole store')
        expect(failure, name).toMatchObject({ code: 'UNAUTHORIZED', message })
      }
    }

    await cluster.world.sleep(10_000)
    await expectRest(cluster)
    const rows = (await all(db.range())).filter(({ key }) => !(key.startsWith('k11') && key.endsWith('~')))
    expect(rows.map(({ key, value }) => ({ key, value }))).toEqual(ROWS)
  }))

test('a method that has no rule is refused', () =>
  scenario(1, {}, async (cluster) => {
    const added = protocol.method('data', 'added', protocol.schema.Empty, protocol.schema.Empty, 'read')
    cluster.components()[0]!.server.handle(added, () => ({}))
    const ask = async (prefixes: string[]) => {
      const { router } = (await holder(cluster, { name: 'app', prefixes })).session
      return outcomeOf(router.toKey(added, { key: OWN }, {}, router.within(1000)))
    }
    expect([await ask(['k11']), await ask([])]).toEqual(['out of scope', 'ok'])
  }))
