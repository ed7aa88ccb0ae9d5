import type { CallOptions, Client, Entry } from '@rangewave/client'
import { pick } from '@rangewave/protocol'
import { collect, Tally } from './tally.js'
import { STATED_DRIFT, type WorkloadContext, type Workload } from './workload.js'

/** A row whose put was acknowledged. No key is used twice. */
interface Row {
  key: string
  ttl: number
  /** When that put was acknowledged, and until when the row must be there. */
  fromMs: number
  untilMs: number
  /** When a read that did not find it had ended. */
  goneMs: number
  /** A second put, without a ttl. */
  cleared?: 'maybe' | 'surely'
}

const PREFIX = 'ttl/'
const RECENT_ROWS = 40
const TTL_MAX_MS = 8000
const PATIENCE_MS = 60_000

/** Rows with a ttl, written in every way. None goes early or comes back, and in the end all go but those that were kept. */
export function expiry({ random, now, sleep }: WorkloadContext): Workload {
  const keys = Array.from({ length: 4 + Math.floor(random() * 12) }, (_, index) => `${PREFIX}${10 + index}/`)
  const rows: Row[] = []
  const kept: Row[] = []
  const tally = new Tally(random)
  let made = 0

  async function write(db: Client): Promise<void> {
    const fresh = Array.from({ length: 1 + 3 * random() ** 2 }, () => ({
      key: `${pick(random, keys)}${++made}`,
      value: '1',
      ttl: Math.ceil(TTL_MAX_MS * random() ** 2) + 1,
    }))
    const ways: ((call: CallOptions) => Promise<unknown>)[] = [
      (call) => Promise.all(fresh.map(({ key, value, ttl }) => db.put(key, value, { ...call, ttl }))),
      (call) => Promise.all(fresh.map(({ key, ttl }) => db.increment(key, 1, { ...call, ttl }))),
      (call) => db.putMany(fresh, call),
      (call) =>
        db.batch(
          fresh.map((row) => ({ type: 'put', ...row })),
          call,
        ),
      (call) => db.transaction((tx) => fresh.forEach(({ key, value, ttl }) => tx.put(key, value, { ttl })), call),
    ]
    const [way, startMs] = [pick(random, ways), now()]
    if (!way || typeof (await tally.attempt(way)) !== 'object') return
    for (const { key, ttl } of fresh)
      rows.push({ key, ttl, fromMs: now(), untilMs: startMs + ttl / (1 + STATED_DRIFT), goneMs: Infinity })
  }

  async function keep(db: Client, row: Row): Promise<void> {
    row.cleared = 'maybe'
    const outcome = await tally.attempt((call) => db.put(row.key, 'kept', call))
    if (typeof outcome !== 'object') return
    Object.assign(row, { cleared: 'surely', fromMs: now(), untilMs: Infinity })
    kept.push(row)
  }

  function judge(row: Row, entry: Entry | undefined, startMs: number): string[] {
    if (row.fromMs >= startMs) return []
    if (!entry) {
      row.goneMs = Math.min(row.goneMs, now())
      return now() < row.untilMs ? [`${row.key} was gone ${Math.round(row.untilMs - now())} ms early`] : []
    }
    if (entry.value === 'kept') return entry.ttl === undefined ? [] : [`${row.key} kept its ttl through a put`]
    if (row.goneMs < startMs) return [`${row.key} came back`]
    return entry.ttl !== undefined && entry.ttl <= row.ttl + 1
      ? []
      : [`${row.key} has ${entry.ttl} ms left of ${row.ttl}`]
  }

  async function step(db: Client): Promise<void> {
    const recent = rows.slice(-RECENT_ROWS)
    const [row, draw, startMs] = [pick(random, recent), random(), now()]
    if (!row || draw < 0.3) return write(db)
    if (draw < 0.33 && !row.cleared) return keep(db, row)
    await tally.check(async (call) => {
      if (draw < 0.7) return judge(row, await db.getEntry(row.key, call), startMs)
      const prefix = row.key.slice(0, row.key.lastIndexOf('/') + 1)
      const found = new Map((await collect(db.range({ prefix, ...call }))).map((entry) => [entry.key, entry]))
      return recent.flatMap((each) => (each.key.startsWith(prefix) ? judge(each, found.get(each.key), startMs) : []))
    })
  }

  async function verify(db: Client): Promise<string[]> {
    for (const endMs = now() + PATIENCE_MS; ; await sleep(500)) {
      const [left, count] = [await collect(db.range({ prefix: PREFIX })), await db.count({ prefix: PREFIX })]
      const expiring = left.filter(({ value }) => value !== 'kept')
      if ((expiring.length > 0 || count !== left.length) && now() < endMs) continue
      const found = new Set(left.map(({ key }) => key))
      tally.report(expiring.map(({ key }) => `${key} never expired`))
      tally.report(
        kept.flatMap(({ key }) => (found.has(key) ? [] : `${key} expired, though a put had cleared its ttl`)),
      )
      if (count !== left.length) tally.report([`${count} rows are counted, and ${left.length} are there`])
      return tally.violations
    }
  }

  return { keys, drift: STATED_DRIFT, step, verify, succeeded: () => tally.succeeded }
}
