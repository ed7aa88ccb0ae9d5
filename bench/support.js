// What the benchmarks share. Memory and CPU come from /proc, so those figures need Linux.
import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { clientTarget, DataSet, LocalCluster, measure, MIXES } from '@rangewave/cli'
import { connect } from '@rangewave/client'

/** With the six characters of a key, 16 bytes. */
export const PREFIX = 'bench-000/'
const VALUE_BYTES = 100
const CLOCK_TICKS_PER_S = 100

export const dataSet = (records, valueBytes = VALUE_BYTES) => new DataSet(PREFIX, records, valueBytes, Math.random)

/** Runs `use` on a new local cluster that holds `records` rows. */
export async function withCluster({ size, records = 0, valueBytes, args }, use) {
  const cluster = await LocalCluster.start(size, { args })
  const db = await connect({ peers: cluster.addresses, valueEncoding: 'view' })
  try {
    const data = dataSet(records, valueBytes)
    await data.load(clientTarget(db))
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
