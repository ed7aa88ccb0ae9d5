// How soon a row goes after its time, and what clients see while very many go at once.
// Usage: npm run bench:expiry -- [ROWS]
import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { inParallel, sum } from '@rangewave/protocol'
import { median } from '@rangewave/sim'
import { awaitStillness, diskMb, during, printTable, withCluster } from './support.js'

const rows = Number(process.argv[2] ?? 1_000_000)
const OTHER_ROWS = 20_000
const LOT_ROWS = 1000
const VALUE_BYTES = 100
const SINGLE_ROWS = 40
const SINGLE_TTL_MS = 300
/** Time to write the rows and let the peers even them out. */
const LEAD_MS = 20_000 + rows / 12
/** At full speed, so that Node has compiled the calls. */
const WARM_UP_MS = 10_000
const COMPACTION_MS = 30_000

const keyAt = (index) => `doomed/${String(index).padStart(9, '0')}`

async function untilTrue(condition, pauseMs) {
  while (!(await condition())) await sleep(pauseMs)
  return performance.now()
}

await withCluster({ size: 3, records: OTHER_ROWS }, async ({ cluster, db, run }) => {
  const disk = () => `${Math.max(...cluster.peers.map(diskMb))} MB`
  await run('a', { durationMs: WARM_UP_MS, inFlight: 64 })
  const usual = await run('a', { durationMs: 8000, inFlight: 64, rate: 300 })
  const lates = []
  for (let count = 0; count < SINGLE_ROWS; count++) {
    const dueMs = performance.now() + SINGLE_TTL_MS
    await db.put('single', 'row', { ttl: SINGLE_TTL_MS })
    lates.push((await untilTrue(async () => (await db.get('single')) === undefined, 2)) - dueMs)
  }

  const dueMs = performance.now() + LEAD_MS
  const firsts = Array.from({ length: rows / LOT_ROWS }, (_, lot) => LOT_ROWS * lot)
  await inParallel(firsts, 3, (first) => {
    const [pool, ttl] = [randomBytes(LOT_ROWS * VALUE_BYTES), dueMs - performance.now()]
    const valueAt = (at) => pool.subarray(at * VALUE_BYTES, (at + 1) * VALUE_BYTES)
    return db.putMany(
      Array.from({ length: LOT_ROWS }, (_, at) => ({ key: keyAt(first + at), value: valueAt(at), ttl })),
    )
  })
  await awaitStillness({ cluster, db })
  if (performance.now() > dueMs - 2000) throw new Error('the rows took too long to write')
  const diskBefore = disk()
  await sleep(dueMs - 1000 - performance.now())
  const stored = async () => sum((await db.status()).ranges.map(({ keys }) => keys))
  let reapedMs
  async function expire() {
    await sleep(dueMs - performance.now())
    reapedMs = await untilTrue(async () => (await stored()) <= OTHER_ROWS, 1000)
  }
  const calls = await during(expire, run, 'a', { inFlight: 64, rate: 300 })
  await sleep(COMPACTION_MS)

  const ms = (figure) => `${figure.toFixed(0)} ms`
  const many = rows.toLocaleString('en')
  printTable(
    ['Expiry on 3 peers', 'Result'],
    [
      [
        'One row is gone from reads after',
        `${ms(median(lates))} (${ms(Math.min(...lates))} to ${ms(Math.max(...lates))})`,
      ],
      [`${many} rows that expire at once are all reaped after`, `${((reapedMs - dueMs) / 1000).toFixed(0)} s`],
      ['300 other calls a second meanwhile, p99', `${ms(calls.p99Ms)}, ${calls.errors} errors`],
      ['The same calls with nothing to expire, p99', ms(usual.p99Ms)],
      ["The largest peer's disk before, and 30 s after the last", `${diskBefore}, ${disk()}`],
    ],
  )
})
