// How eight peers with default settings spread a sorted import and a hot spot, and whether they then keep still.
// It prints the live tables of docs/balancing.md. Usage: npm run bench:balance [-- STEADY_SECONDS [READS_PER_S]]
import { setTimeout as sleep } from 'node:timers/promises'
import { measure, servedBetween } from '@rangewave/cli'
import { maxOverMean } from '@rangewave/sim'
import { withCluster } from './support.js'

const [steadySeconds = 300, rate = 2000] = process.argv.slice(2).map(Number)
const PEERS = 8
const KEYS = 100_000
const HOT_KEYS = KEYS / 20
const SLICE_SECONDS = 2
const PEAK_MAX = 1.6

const keyAt = (index) => `key${String(index).padStart(13, '0')}`
const hotSpot = (first) => () => keyAt(first + Math.floor(Math.random() * HOT_KEYS))
const mebibytes = (bytes) => `${(bytes / 2 ** 20).toFixed(1)} MiB`
const row = (...cells) => `| ${cells.join(' | ')} |`

async function importInOrder(db) {
  for (let first = 0; first < KEYS; first += 1000) {
    await db.putMany(Array.from({ length: 1000 }, (_, at) => ({ key: keyAt(first + at), value: 'v'.repeat(100) })))
  }
}

/** Reads at a fixed rate, and looks at the cluster after each slice of time. */
async function drive(db, seconds, nextKey) {
  const startMs = performance.now()
  const slices = []
  for (let before = await db.status(); performance.now() - startMs < (seconds - SLICE_SECONDS / 2) * 1000;) {
    const reads = await measure(() => db.get(nextKey()), { durationMs: SLICE_SECONDS * 1000, inFlight: 256, rate })
    const after = await db.status()
    const peak = maxOverMean(servedBetween(before, after))
    const moved = after.balance.bytesMoved - before.balance.bytesMoved
    slices.push({ ...reads, peak, moved, endSeconds: (performance.now() - startMs) / 1000, notes: after.balance.notes })
    before = after
  }
  const sum = (field, some = slices) => some.reduce((total, slice) => total + slice[field], 0)
  return { slices, sum }
}

async function hotSpotRow(db, policy, name, first) {
  const { slices, sum } = await drive(db, 30, hotSpot(first))
  const spread = slices[slices.findLastIndex(({ peak }) => peak > PEAK_MAX) + 1]
  const p99 = (some) => (some.length > 0 ? `${Math.max(...some.map(({ p99Ms }) => p99Ms)).toFixed(1)} ms` : 'no moves')
  const [last] = slices.slice(-1)
  const within = spread ? `${spread.endSeconds.toFixed(0)} s` : 'never'
  const latencies = [p99(slices.filter(({ moved }) => moved > 0)), p99([last])]
  return row(policy, name, `${last.peak.toFixed(2)}×`, within, mebibytes(sum('moved')), ...latencies, sum('errors'))
}

async function afterImport(db) {
  const startMs = performance.now()
  let withinSeconds, status, ratio
  for (let still = 0, looks = 0; still < 16 && looks < 120; looks++) {
    const movedBefore = status?.balance.bytesMoved
    status = await db.status()
    ratio = maxOverMean(status.ranges.map(({ bytes }) => bytes))
    if (ratio <= 2 && status.ranges.length === PEERS) withinSeconds ??= (performance.now() - startMs) / 1000
    still = status.balance.bytesMoved === movedBefore ? still + 1 : 0
    await sleep(500)
  }
  const within = withinSeconds === undefined ? 'never' : `after ${withinSeconds.toFixed(0)} s`
  const result = `within 2× the mean bytes ${within}, and ${ratio.toFixed(2)}× at rest; ${mebibytes(status.balance.bytesMoved)} moved`
  return row('The largest range after a sorted import', result)
}

const spots = []
const others = []

await withCluster({ size: PEERS }, async ({ cluster, db }) => {
  await importInOrder(db)
  others.push(await afterImport(db))
  spots.push(await hotSpotRow(db, '`auto`', 'first', 0.4 * KEYS), await hotSpotRow(db, '`auto`', 'jumped', 0.8 * KEYS))

  const steady = await drive(db, steadySeconds, hotSpot(0.8 * KEYS))
  const lastMove = steady.slices.findLast(({ moved }) => moved > 0)
  const when = lastMove ? `, the last after ${lastMove.endSeconds.toFixed(0)} s` : ''
  const stillness = `${steady.sum('moved')} bytes moved${when}, ${steady.sum('errors')} errors`
  others.push(row(`${steadySeconds} s more of the same load`, stillness))

  const { slices, sum } = await drive(db, 30, () => keyAt(7))
  const named = slices.at(-1).notes.some((note) => note.includes(keyAt(7))) ? 'named' : 'not named'
  const late = sum('moved', slices.slice(slices.length / 2))
  others.push(
    row(
      'One hot key for 30 s',
      `${named} in \`status\`; ${mebibytes(sum('moved'))} moved, ${late} bytes of it in the second half`,
    ),
  )

  const waves = drive(db, 12, hotSpot(0.1 * KEYS))
  await sleep(2500)
  const startMs = performance.now()
  await Promise.all([cluster.add(), cluster.add()])
  const joined = `both serve after ${((performance.now() - startMs) / 1000).toFixed(1)} s`
  others.push(row('Two peers started during waves', `${joined}, ${(await waves).sum('errors')} errors`))
})

// Nothing spreads an import under `off`, so its peers join afterwards, and each halves the largest range.
await withCluster({ size: 1, args: ['--policy', 'off'] }, async ({ cluster, db }) => {
  await importInOrder(db)
  while (cluster.peers.length < PEERS) await cluster.add()
  spots.push(await hotSpotRow(db, '`off`', 'first', 0.4 * KEYS))
})

const headings = [
  'Policy',
  'Hot spot',
  'Busiest/mean at 30 s',
  `Within ${PEAK_MAX}× from`,
  'Moved',
  'p99 during moves',
  'p99 at 30 s',
  'Errors',
]
console.log([row(...headings), row(...headings.map(() => '---')), ...spots, ''].join('\n'))
console.log([row('Under `auto`', 'Result'), row('---', '---'), ...others].join('\n'))
