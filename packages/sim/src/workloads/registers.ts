import type { Client } from '@rangewave/client'
import { keyAfter, pick, prefixSpan, toKey } from '@rangewave/protocol'
import { checkHistory } from '../checkers/check-history.js'
import { History } from '../checkers/history.js'
import type { WorkloadContext, Workload } from './workload.js'

export interface RegisterOptions {
  keyCount?: number
  /** Where in the keys, from 0 to 1, most of the traffic goes now. */
  hotSpot?: () => number
  /** Each call waits at most this long. */
  timeoutMs?: number
}

const SCAN_KEYS_MAX = 12

/** Every single-key call, and scans, checked for linearizability and the scan guarantee. */
export function registers({ random, now }: WorkloadContext, options: RegisterOptions = {}): Workload {
  const { keyCount = 4 + Math.floor(random() * 28), hotSpot, timeoutMs = 2500 } = options
  const keys = Array.from({ length: keyCount }, (_, index) => `r/${String(index).padStart(6, '0')}`)
  const history = new History(now)
  const lastSeen = new Map<string, number>()
  let values = 0

  function chooseIndex(): number {
    const place = hotSpot && random() < 0.8 ? hotSpot() + random() / 20 : random()
    return Math.floor(place * keyCount) % keyCount
  }

  const newValue = (): string => `${++values}`.padEnd(Math.floor(random() ** 3 * 200), '.')

  async function step(db: Client): Promise<void> {
    const index = chooseIndex()
    const key = keys[index] ?? ''
    const call = { timeout: random() < 0.2 ? 1 + random() * (timeoutMs / 5) : timeoutMs }
    const ifVersion = lastSeen.get(key)
    const condition = pick(random, [{}, {}, ifVersion === undefined ? { ifAbsent: true } : { ifVersion }]) ?? {}
    const draw = random()
    if (draw < 0.4) {
      const value = newValue()
      const { version } = await history.put(key, value, () => db.put(key, value, { ...call, ...condition }), condition)
      if (version !== undefined) lastSeen.set(key, version)
    } else if (draw < 0.47) {
      await history.del(key, () => db.del(key, { ...call, ...condition }), condition)
      lastSeen.delete(key)
    } else if (draw < 0.52) {
      const rows = keys.slice(index, index + 4).map((each) => ({ key: each, value: newValue() }))
      let written: Promise<void> | undefined
      await Promise.all(
        rows.map((row) => history.put(row.key, row.value, () => later(() => (written ??= db.putMany(rows, call))))),
      )
    } else if (draw < 0.55) {
      await Promise.all(Array.from({ length: 2 + random() * 6 }, () => step(db)))
    } else if (draw < 0.6) {
      await history.get(key, () => db.getEntry(key, { ...call, consistency: 'stale' }), { stale: true })
    } else if (draw < 0.9) {
      await history.get(key, () => db.getEntry(key, call))
    } else {
      const last = keys[Math.min(keyCount - 1, index + Math.floor(random() * SCAN_KEYS_MAX))] ?? key
      const shape = { reverse: random() < 0.5, limit: random() < 0.3 ? 1 + Math.floor(random() * 5) : undefined }
      const span = { lo: toKey(key), hi: keyAfter(toKey(last)) }
      await history.scan(() => db.range({ gte: key, lte: last, ...shape, ...call }), { span, ...shape })
    }
  }

  async function verify(db: Client): Promise<string[]> {
    const { outcome } = await history.scan(() => db.range({ prefix: 'r/' }), { span: prefixSpan('r/') })
    return [...(outcome === 'ok' ? [] : ['the last scan failed']), ...checkHistory(history)]
  }

  return { keys, step, verify, succeeded: () => history.calls.filter(({ outcome }) => outcome === 'ok').length }
}

/** So that every row of a `putMany` is recorded as begun before the call is made. */
async function later<T>(work: () => Promise<T>): Promise<T> {
  await Promise.resolve()
  return work()
}
