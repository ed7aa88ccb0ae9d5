// What the benchmarks share. Memory and CPU come from /proc, so those figures need Linux.
import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { clientTarget, DataSet, LocalCluster, measure, MIXES } from '@rangewave/cli'
import { connect } from '@rangewave/client'

/** With the six characters of a key, 16 bytes. */
export const PREFIX = 'bench-000/'
const VALUE_BYTES = 100
const CLOCK_TICKS_PER_S = 100
const STILL_MS = 6000

export const dataSet = (records, valueBytes = VALUE_BYTES) => new DataSet(PREFIX, records, valueBytes, Math.random)

/** Runs `use` on a new local cluster that holds `records` rows. */
export async function withCluster({ size, records = 0, valueBytes, args, inKeyOrder }, use) {
  const cluster = await LocalCluster.start(size, { args })
  const db = await connect({ peers: cluster.addresses, valueEncoding: 'view' })
  try {
    const data = dataSet(records, valueBytes)
    await data.load(clientTarget(db), undefined, inKeyOrder)
    const run = (mix, pace) => measure(data.operations(clientTarget(db), MIXES[mix]), pace)
    return await use({ cluster, db, run })
  } finally {
    await db.close()
    await cluster.close()
  }
}

/** Measures a mix for as long as `action` takes. */
export async function during(action, run, mix, pace) {
  const done = new AbortController()
  const measured = run(mix, { ...pace, durationMs: Infinity, signal: done.signal })
  await action().finally(() => done.abort())
  return measured
}

/** `VmRSS` is resident now, `VmHWM` its peak, and `RssAnon` the part that is not mapped files. */
export function memoryMb({ pid }, field) {
  const kibibytes = new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]
  return Math.round((kibibytes * 1024) / 1e6)
}

export function cpuSeconds({ pid }) {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11, 13)
  return (Number(user) + Number(system)) / CLOCK_TICKS_PER_S
}

export function diskMb({ folder }) {
  const sizeOf = (name) => statSync(join(folder, 'db', name), { throwIfNoEntry: false })?.size ?? 0
  return Math.round(readdirSync(join(folder, 'db')).reduce((sum, name) => sum + sizeOf(name), 0) / 1e6)
}

export async function timedMs(action) {
  const startMs = performance.now()
  await action()
  return Math.round(performance.now() - startMs)
}

/**
 * Until no range has been split, copied or moved for a while, and the peers have deleted and compacted what they gave
 * away. Gives the seconds that this took.
 */
export async function awaitStillness({ cluster, db }) {
  const running = cluster.peers.filter(({ pid }) => pid)
  const busySeconds = () => running.reduce((sum, peer) => sum + cpuSeconds(peer), 0)
  const startMs = performance.now()
  let [changedMs, before] = [startMs, '']
  while (performance.now() - changedMs < STILL_MS) {
    const busyBefore = busySeconds()
    await sleep(1000)
    const isBusy = busySeconds() - busyBefore > 0.2 + 0.03 * running.length
    const { ranges, copying } = await db.status()
    const now = ranges.map(({ id, primary, replicas }) => `${id} ${primary} ${replicas}`).join()
    if (isBusy || now !== before || copying || ranges.some(({ moving }) => moving)) changedMs = performance.now()
    before = now
  }
  return Math.round((changedMs - startMs) / 1000)
}

export const megabytes = (bytes) => `${(bytes / 1e6).toFixed(bytes < 1e8 ? 1 : 0)} MB`

export function printTable(headings, rows) {
  for (const cells of [headings, headings.map(() => '---'), ...rows]) console.log(`| ${cells.join(' | ')} |`)
  console.log()
}
