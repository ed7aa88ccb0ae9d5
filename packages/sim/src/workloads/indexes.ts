import type { CallOptions, Client, Entry, QueryOptions, Transaction } from '@rangewave/client'
import { hasCode, pick, RangewaveError, shuffled } from '@rangewave/protocol'
import { RowVersions, type RowWrite } from '../checkers/row-versions.js'
import { collect, Tally } from './tally.js'
import type { Workload, WorkloadContext } from './workload.js'

interface Doc {
  /** Tells each write's value from all others. */
  serial: number
  group: number | number[]
  owner: string
  title: string
}

interface Lookup {
  index: 'owner' | 'group' | 'title'
  text: string
  run: (db: Client, call: CallOptions) => Promise<Entry[]>
  matches: (doc: Doc) => boolean
}

const PREFIX = 'doc/'
const DEFINITIONS = {
  owner: { prefix: PREFIX, fields: ['owner'], unique: true },
  group: { prefix: PREFIX, fields: ['group'] },
  title: { prefix: PREFIX, text: ['title'] },
  /** It holds whenever `owner` does, so its builds must succeed. */
  both: { prefix: PREFIX, fields: ['owner', 'title'], unique: true },
}
const WORDS = ['ant', 'anvil', 'bee', 'beet', 'cow']
const GROUPS = 4
const LAST_TIMEOUT_MS = 120_000

/**
 * Documents that are written in every way, while indexes over them are built, used and dropped. A lookup gives only rows that
 * match, and once each that must have matched throughout. No snapshot has two rows with one owner.
 */
export function indexes({ random, now }: WorkloadContext): Workload {
  const below = (count: number): number => Math.floor(random() * count)
  /** After a write with an unknown outcome, a slot goes on under a new key, so that its rows can be foretold again. */
  const slots = Array.from({ length: 4 + below(10) }, (_, slot) => ({ name: `${PREFIX}${10 + slot}`, life: 0 }))
  const keyOf = ({ name, life }: (typeof slots)[number]): string => `${name}/${life}`
  const tally = new Tally(random)
  const versions = new RowVersions<Doc>()
  const lastDocs = new Map<string, Doc>()
  /** An owner that only one write has ever named can clash with nothing. */
  const ownerUses = new Map<string, number>()
  let serial = 0

  function newDoc(key: string): Doc {
    const last = lastDocs.get(key)
    const owner = random() < 0.4 ? `shared-${below(4)}` : `own-${serial + 1}`
    const group = random() < 0.2 ? [below(GROUPS), below(GROUPS)] : below(GROUPS)
    const title = `${pick(random, WORDS)} ${pick(random, WORDS)}`
    const doc = { owner, group, title, ...(random() < 0.4 && last), serial: ++serial }
    lastDocs.set(key, doc)
    ownerUses.set(doc.owner, (ownerUses.get(doc.owner) ?? 0) + 1)
    return doc
  }

  /** `work` names each write before it may take effect. */
  async function write(
    some: typeof slots,
    work: (call: CallOptions, begin: (key: string, doc: Doc | undefined, ttl?: number) => string) => Promise<unknown>,
  ): Promise<boolean> {
    const writes: RowWrite<Doc>[] = []
    const begin = (key: string, doc: Doc | undefined, ttl?: number): string => {
      writes.push(versions.begin(key, doc, now(), ttl !== undefined))
      return JSON.stringify(doc)
    }
    const outcome = await tally.attempt((call) =>
      work(call, begin).catch((error: unknown) => {
        const mayClash = writes.some(({ value }) => value && ownerUses.get(value.owner) !== 1)
        if (hasCode(error, 'CONDITION_FAILED') && !mayClash)
          tally.report([`a fresh owner was refused: ${error.message}`])
        throw error
      }),
    )
    // Of a transaction's runs, only the last can have committed.
    const last = new Map(writes.map((each) => [each.key, each]))
    for (const each of writes) {
      if (outcome === 'failed' || last.get(each.key) !== each) versions.forget(each)
      else if (outcome !== 'unknown') each.endMs = now()
    }
    if (outcome === 'unknown') for (const slot of some) slot.life++
    return typeof outcome === 'object'
  }

  function change(db: Client, up: readonly string[]): Promise<boolean> {
    const some = shuffled(
      random,
      slots.filter(({ name }) => up.includes(name)),
    ).slice(0, 2)
    const [a, b] = some.map(keyOf)
    if (a === undefined) return Promise.resolve(false)
    const draw = random()
    const ttl = random() < 0.1 ? 1 + below(2000) : undefined
    if (draw < 0.4 || b === undefined)
      return write(some, (call, begin) => db.put(a, begin(a, newDoc(a), ttl), { ...call, ttl }))
    if (draw < 0.5) return write(some, (call, begin) => (begin(a, undefined), db.del(a, call)))
    if (draw < 0.55)
      return write(some, (call, begin) => (begin(a, undefined), db.deleteRange({ gte: a, lte: a, ...call })))
    if (draw < 0.65) {
      const put = (key: string): Promise<boolean> =>
        write(some, (call, begin) => db.put(key, begin(key, newDoc(key)), call))
      return Promise.all([a, b].map(put)).then(([isDone = false]) => isDone)
    }
    const rows = (begin: (key: string, doc: Doc) => string): { key: string; value: string }[] =>
      [a, b].map((key) => ({ key, value: begin(key, newDoc(key)) }))
    if (draw < 0.72) return write(some, (call, begin) => db.putMany(rows(begin), call))
    if (draw < 0.85)
      return write(some, (call, begin) =>
        db.batch(
          rows(begin).map((row) => ({ ...row, type: 'put' })),
          call,
        ),
      )
    return write(some, (call, begin) => db.transaction((tx) => swapOwners(tx, [a, b], begin), call).catch(reportClash))
  }

  async function swapOwners(
    tx: Transaction,
    keys: string[],
    begin: (key: string, doc: Doc | undefined) => string,
  ): Promise<void> {
    const docs = (await Promise.all(keys.map((key) => tx.get(key)))).reverse()
    keys.forEach((key, at) => {
      const value = docs[at]
      const encoded = begin(key, value === undefined ? undefined : { ...parse(value), serial: ++serial })
      if (value === undefined) tx.del(key)
      else tx.put(key, encoded)
    })
  }

  function reportClash(error: unknown): never {
    if (hasCode(error, 'CONDITION_FAILED')) tally.report([`a swap of two owners was refused: ${error.message}`])
    throw error
  }

  function randomLookup(): Lookup {
    const draw = random()
    if (draw < 0.2) {
      const run = (db: Client, call: CallOptions): Promise<Entry[]> => collect(db.query('owner', call))
      return { index: 'owner', text: 'all', run, matches: () => true }
    }
    if (draw < 0.6) {
      const query = { gte: below(GROUPS), lte: below(GROUPS) + 1, reverse: random() < 0.5 }
      const matches = ({ group }: Doc): boolean => [group].flat().some((each) => each >= query.gte && each <= query.lte)
      return {
        index: 'group',
        text: JSON.stringify(query),
        run: (db, call) => inPages(db, { ...query, ...call }),
        matches,
      }
    }
    const [one = '', two = '', three = ''] = shuffled(random, WORDS)
    const text = `${one.slice(0, 2)}* ${two} OR ${three}`
    const matches = ({ title }: Doc): boolean =>
      (new RegExp(`\\b${one.slice(0, 2)}`).test(title) && title.split(' ').includes(two)) ||
      title.split(' ').includes(three)
    return { index: 'title', text, run: (db, call) => collect(db.search('title', text, call)), matches }
  }

  async function inPages(db: Client, options: QueryOptions): Promise<Entry[]> {
    const limit = 1 + below(20)
    const rows: Entry[] = []
    let pageToken: string | undefined
    do {
      const page = await db.queryPage('group', { ...options, limit, pageToken })
      rows.push(...page.entries)
      pageToken = page.nextPageToken
    } while (pageToken !== undefined)
    return rows
  }

  async function look(db: Client, { index, text, run, matches }: Lookup, call: CallOptions): Promise<string[]> {
    const startMs = now()
    const rows = await run(db, call)
    const what = `a lookup of ${text} in ${index}`
    const wrong = rows.filter(({ key, value }) => {
      const doc = parse(value)
      return !matches(doc) || !versions.possible(key, startMs, now()).some((each) => each?.serial === doc.serial)
    })
    const miscounted = versions.keys().flatMap((key) => {
      const possible = versions.possible(key, startMs, now())
      const isSteady = new Set(possible.map((doc) => doc && String(doc[index]))).size === 1
      const times = rows.filter((row) => row.key === key).length
      return isSteady && possible[0] && matches(possible[0]) && times !== 1 ? `${what} gave ${key} ${times} times` : []
    })
    return [...wrong.map(({ key, value }) => `${what} gave ${key} as ${value}`), ...miscounted]
  }

  async function findTwins(db: Client, call: CallOptions): Promise<string[]> {
    const snapshot = await db.snapshot({ prefix: PREFIX, ...call })
    const rows = await collect(snapshot.range(call)).finally(() => snapshot.close())
    const owners = rows.map(({ value }) => parse(value).owner)
    return owners.flatMap((owner, at) => (owners.indexOf(owner) < at ? `two rows have the owner ${owner}` : []))
  }

  async function manage(db: Client, call: CallOptions): Promise<string[]> {
    const name = pick(random, ['group', 'title', 'both'] as const) ?? 'group'
    if (random() < 0.3) return db.dropIndex(name, call).then(() => [])
    return db.createIndex(name, { ...DEFINITIONS[name], ...call }).then(
      () => [],
      (error: unknown) =>
        hasCode(error, 'CONDITION_FAILED') ? [`a build failed: ${error.message}`] : Promise.reject(error as Error),
    )
  }

  function operate(db: Client, up: readonly string[]): Promise<boolean> {
    const draw = random()
    if (draw < 0.6) return change(db, up)
    if (draw < 0.65) return tally.check((call) => manage(db, call))
    if (draw < 0.7 && up.length === slots.length) return tally.check((call) => findTwins(db, call))
    return tally.check((call) => look(db, randomLookup(), call).catch(unlessDropped))
  }

  async function createAll(db: Client): Promise<void> {
    for (const [name, definition] of Object.entries(DEFINITIONS))
      await db.createIndex(name, { ...definition, timeout: LAST_TIMEOUT_MS })
  }

  async function verify(db: Client): Promise<string[]> {
    const call = { timeout: LAST_TIMEOUT_MS }
    await createAll(db)
    tally.report(await findTwins(db, call))
    // Writes with unknown outcomes have had their time, so the rows that are there now must be found.
    const stored = (await collect(db.range({ prefix: PREFIX }))).filter(({ ttl }) => ttl === undefined)
    for (let count = 0; count < 10; count++) {
      const lookup = randomLookup()
      const found = (await lookup.run(db, call))
        .filter(({ ttl }) => ttl === undefined)
        .map(({ key }) => key)
        .sort()
      const due = stored.filter(({ value }) => lookup.matches(parse(value))).map(({ key }) => key)
      if (found.join() !== due.join())
        tally.report([`in the end, ${lookup.text} in ${lookup.index} gave ${found.join()}, not ${due.join()}`])
    }
    return tally.violations
  }

  const keys = slots.map(({ name }) => name)
  return {
    keys,
    setUp: createAll,
    step: (db) => tally.burst(db, keys, (up) => operate(db, up)),
    verify,
    succeeded: () => tally.succeeded,
  }
}

const parse = (value: string): Doc => JSON.parse(value) as Doc

function unlessDropped(error: unknown): never {
  const isDropped = hasCode(error, 'INVALID_ARGUMENT') && error.message.startsWith('there is no index')
  throw isDropped ? new RangewaveError('REFUSED', error.message) : error
}
