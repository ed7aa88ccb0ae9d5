import type { CallOptions, Client } from '@rangewave/client'
import { hasCode, messageOf, pick } from '@rangewave/protocol'
import { EventStream, type KnownWrite } from '../checkers/event-streams.js'
import { collect, Tally } from './tally.js'
import type { WorkloadContext, Workload } from './workload.js'

/** One reader of a span, which now and then goes on from its cursor on another client. */
interface Mirror {
  stream: EventStream
  bounds: { gte: string; lte: string }
  initial: boolean
  /** It fell out of the history. */
  isGone: boolean
  done: Promise<void>
}

const MIRRORS_MAX = 6
const PATIENCE_MS = 60_000

/** Writes of every kind, beside watchers. Each gets every change once and in order, and in the end mirrors the store. */
export function watches({ random, now, sleep, hasShortHistory }: WorkloadContext): Workload {
  const keys = Array.from({ length: 6 + Math.floor(random() * 20) }, (_, index) => `watch/${10 + index}`)
  const tally = new Tally(random)
  const mirrors: Mirror[] = []
  const clients = new Set<Client>()
  const writes: KnownWrite[] = []
  const neverWritten = new Set<string>()
  const lastSeen = new Map<string, number>()
  const ended = new AbortController()
  let values = 0

  function addMirror(db: Client, whole: boolean): Mirror {
    const [gte = '', lte = ''] = whole ? [keys[0], keys.at(-1)] : [pick(random, keys), pick(random, keys)].sort()
    const stream = new EventStream(`watcher ${mirrors.length + 1}`)
    const mirror = {
      stream,
      bounds: { gte, lte },
      initial: whole || random() < 0.7,
      isGone: false,
      done: Promise.resolve(),
    }
    mirror.done = follow(db, mirror)
    mirrors.push(mirror)
    return mirror
  }

  async function follow(first: Client, mirror: Mirror): Promise<void> {
    const { stream, bounds, initial } = mirror
    const [breakShare, pauseShare] = [random() * 0.2, random() * 0.1]
    try {
      for (let db = first, cursor: string | undefined; ; db = pick(random, [...clients]) ?? db) {
        for await (const event of db.watch({ ...bounds, initial, cursor, signal: ended.signal })) {
          tally.report(stream.add(event, now()))
          cursor = event.cursor
          if (random() < pauseShare) await sleep(500 * random())
          if (random() < breakShare) break
        }
      }
    } catch (error) {
      mirror.isGone = hasCode(error, 'HISTORY_GONE')
      if (!(mirror.isGone ? hasShortHistory : ended.signal.aborted))
        tally.report([`${stream.name} failed: ${messageOf(error)}`])
    }
  }

  /** Gives what it knows to have been written. */
  async function write(
    db: Client,
    some: string[],
    value: string,
    call: CallOptions,
  ): Promise<Omit<KnownWrite, 'startMs'>[]> {
    const [key = '', draw] = [some[0], random()]
    const ttl = random() < 0.15 ? 1 + 2000 * random() : undefined
    if (draw < 0.45) {
      const replaced = pick(random, [undefined, undefined, 0, lastSeen.get(key)])
      return [{ key, replaced, ...(await db.put(key, value, { ...call, ttl, ifVersion: replaced })) }]
    }
    if (draw < 0.65) return (await db.del(key, call)).deleted ? [{ key, version: undefined }] : []
    if (draw < 0.85) {
      const puts = some.map((each) => ({ type: 'put' as const, key: each, value, ttl }))
      const others = keys.filter((each) => !some.includes(each) && random() < 0.05)
      const conditions = others.map((each) =>
        random() < 0.5 ? { type: 'del' as const, key: each } : { type: 'check' as const, key: each, ifAbsent: true },
      )
      const { versions } = await db.batch([...puts, ...conditions], call)
      return some.map((each, index) => ({ key: each, version: versions[index] ?? NaN }))
    }
    if (draw < 0.92) {
      await db.transaction(async (tx) => {
        for (const each of some) {
          if ((await tx.get(each)) === undefined) tx.put(each, value, { ttl })
          else tx.del(each)
        }
      }, call)
    } else if (draw < 0.97)
      await db.putMany(
        some.map((each) => ({ key: each, value })),
        call,
      )
    else await db.deleteRange({ gte: key, lte: some.at(-1), ...call })
    return []
  }

  async function step(db: Client): Promise<void> {
    clients.add(db)
    if (mirrors.filter(({ isGone }) => !isGone).length < MIRRORS_MAX && random() < 0.03) addMirror(db, random() < 0.4)
    const some = [...new Set(Array.from({ length: 1 + 4 * random() }, () => pick(random, keys) ?? ''))]
    const [value, startMs] = [`${++values}`.padEnd(100 * random() ** 3, '.'), now()]
    const outcome = await tally.attempt((call) => write(db, some, value, call))
    if (outcome === 'failed') neverWritten.add(value)
    for (const known of typeof outcome === 'object' ? outcome.result : []) {
      writes.push({ ...known, startMs })
      lastSeen.set(known.key, known.version ?? 0)
    }
  }

  /** How the mirrors differ from the store. One that began without the rows knows only the keys that have changed. */
  async function differences(db: Client): Promise<string[]> {
    const rows = await collect(db.range({ prefix: 'watch/' }))
    const stored = new Map(rows.map(({ key, value, version }) => [key, `${value} at ${version}`]))
    const expiring = rows.flatMap(({ key, ttl }) => (ttl === undefined ? [] : `${key} never expired`))
    const live = mirrors.filter(({ isGone }) => !isGone)
    const unequal = live.flatMap(({ stream, bounds, initial }) => {
      const seen = new Map(
        stream.latest().map((last) => [last.key, last.type === 'put' ? `${last.value} at ${last.version}` : undefined]),
      )
      const known = keys.filter((key) => seen.has(key) || (initial && key >= bounds.gte && key <= bounds.lte))
      const wrong = known.filter((key) => seen.get(key) !== stored.get(key))
      return wrong.map((key) => `${stream.name} has ${key} as ${seen.get(key)}, and the store as ${stored.get(key)}`)
    })
    return [
      ...expiring,
      ...unequal,
      ...live.flatMap(({ stream }) => (stream.readyMs < Infinity ? [] : `${stream.name} is not ready`)),
    ]
  }

  function missed(): string[] {
    return mirrors.flatMap(({ stream, bounds: { gte, lte }, isGone }) => [
      ...stream.missed(
        writes.filter(({ key }) => key >= gte && key <= lte),
        !isGone,
      ),
      ...stream.all().flatMap((change) => {
        const isWrong =
          change.key < gte || change.key > lte || (change.type === 'put' && neverWritten.has(change.value))
        return isWrong ? `${stream.name} got ${change.key} at version ${change.version}, which it must not` : []
      }),
    ])
  }

  async function verify(db: Client): Promise<string[]> {
    let faults: string[] = []
    for (const endMs = now() + PATIENCE_MS; now() < endMs; await sleep(500)) {
      faults = [...(await differences(db)), ...missed()]
      if (faults.length === 0) break
    }
    ended.abort()
    await Promise.all(mirrors.map(({ done }) => done))
    tally.report(faults)
    return tally.violations
  }

  async function setUp(db: Client): Promise<void> {
    const { stream } = addMirror(db, true)
    while (stream.readyMs === Infinity && tally.violations.length === 0) await sleep(10)
  }

  return { keys, setUp, step, verify, succeeded: () => tally.succeeded }
}
