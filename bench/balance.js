// How eight peers with default settings spread a hot spot, and whether they then keep still. It prints the live tables
// of docs/balancing.md. Usage: npm run bench:balance -- [--store KEYSxBYTES]... [--steady 300] [--rate 2000]
import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { measure, servedBetween, storedBy } from '@rangewave/cli'
import { inParallel } from '@rangewave/protocol'
import { maxOverMean } from '@rangewave/sim'
import { awaitStillness, megabytes, printTable, withCluster } from './support.js'

const { values } = parseArgs({
  options: {
    store: { type: 'string', multiple: true, default: ['100000x100', '1000000x100', '1000000x1000'] },
    steady: { type: 'string', default: '300' },
    rate: { type: 'string', default: '2000' },
  },
})
const PEERS = 8
const HOT_KEYS = 5000
const SPREAD_SECONDS = 20
const HOT_KEY_SECONDS = 40
/** What the peers served is compared over this long, once a second. */
const WINDOW_SECONDS = 2

const keyAt = (index) => `key${String(index).padStart(13, '0')}`
const times = (ratio) => `${ratio.toFixed(2)}×`

async function importInOrder(db, keys, valueBytes) {
  const firsts = Array.from({ length: keys / 1000 }, (_, batch) => 1000 * batch)
  await inParallel(firsts, 3, async (first) => {
    const pool = randomBytes(1000 * valueBytes)
    const valueAt = (at) => pool.subarray(at * valueBytes, (at + 1) * valueBytes)
    await db.putMany(Array.from({ length: 1000 }, (_, at) => ({ key: keyAt(first + at), value: valueAt(at) })))
  })
}

/** Calls at a fixed rate. Gives the time at the end of the first window from which the busiest peer stays within `peakMax`. */
async function drive(db, seconds, peakMax, call) {
  const looks = [await db.status()]
  const startMs = performance.now()
  const measured = measure(call, { durationMs: seconds * 1000, inFlight: 256, rate: Number(values.rate) })
  for (let second = 1; second <= seconds; second++) {
    await sleep(startMs + 1000 * second - performance.now())
    looks.push(await db.status())
  }
  const peaks = looks.map((look, at) => maxOverMean(servedBetween(looks[Math.max(0, at - WINDOW_SECONDS)], look)))
  const spreadAt = peaks.findLastIndex((peak) => peak > peakMax) + 1
  const [first, last] = [looks[0].balance, looks.at(-1).balance]
  console.error(peaks.slice(1, 41).map(times).join(' '))
  return {
    ...(await measured),
    within: spreadAt > seconds ? 'never' : `${spreadAt} s`,
    peak: times(peaks.at(-1)),
    moved: megabytes(last.bytesMoved - first.bytesMoved),
    moves: last.nix + last.mig - first.nix - first.mig,
    status: looks.at(-1),
  }
}

const spots = []
const afterwards = []

for (const store of values.store) {
  const [keys, valueBytes] = store.split('x').map(Number)
  const name = `${keys.toLocaleString('en')} × ${valueBytes.toLocaleString('en')} B`
  await withCluster({ size: PEERS }, async ({ cluster, db }) => {
    await importInOrder(db, keys, valueBytes)
    const stillAfterS = await awaitStillness({ cluster, db })
    const value = randomBytes(valueBytes)
    const hotSpot = (first, writeShare) => () => {
      const key = keyAt(first + Math.floor(Math.random() * HOT_KEYS))
      return Math.random() < writeShare ? db.put(key, value) : db.get(key)
    }
    const loads = { reads: hotSpot(0.4 * keys, 0), '1 write in 10': hotSpot(0.8 * keys, 0.1) }
    for (const [load, call] of Object.entries(loads)) {
      const { within, peak, moved, p99Ms, errors } = await drive(db, SPREAD_SECONDS, 1.3, call)
      spots.push([name, load, within, peak, moved, `${p99Ms.toFixed(0)} ms`, errors])
      console.error(spots.at(-1).join(', '))
    }
    const steady = await drive(db, Number(values.steady), 1.3, loads['1 write in 10'])
    for (const move of steady.status.balance.recent) if (move.ageMs < 1000 * values.steady) console.error(move)
    const hotKey = await drive(db, HOT_KEY_SECONDS, 2, () => db.get(keyAt(7)))
    afterwards.push([
      name,
      `${stillAfterS} s`,
      `${times(maxOverMean(storedBy(steady.status)))}, in ${steady.status.ranges.length} ranges`,
      `${steady.moves} moves, ${steady.moved}, ${steady.errors} errors`,
      `${hotKey.within}; ${hotKey.peak} at the end, ${hotKey.errors} errors`,
    ])
    console.error(afterwards.at(-1).join(', '))
  })
}

printTable(['Store', 'Load', 'Within 1.3× from', `At ${SPREAD_SECONDS} s`, 'Moved', 'p99', 'Errors'], spots)
printTable(
  ['Store', 'Still after the import', 'Fullest peer', `${values.steady} s more`, 'One hot key, within 2× from'],
  afterwards,
)
