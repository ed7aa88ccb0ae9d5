import { setTimeout as sleep } from 'node:timers/promises'
import type { Admin, Client, ClusterStatus, Entry } from '@rangewave/client'
import { invalid, sum } from '@rangewave/protocol'
import { maxOverMean } from '@rangewave/sim'
import { measure } from '../bench/measure.js'
import { servedBetween, storedBy } from '../bench/served.js'
import { counted, formatBytes, formatNumber, shorten } from '../terminal/format.js'
import { printLines } from '../terminal/output.js'
import { shortId, statusLines } from '../terminal/status-view.js'
import { bar, table } from '../terminal/table.js'

export const ROWS_SHOWN = 5
const HOT_KEYS_MAX = 100_000
const ROUND_MS = 2000
const ROUNDS_MAX = 20
/** Bytes that still move after the import would count as the hot spot's. A slow machine needs this long. */
const SETTLE_ROUNDS_MAX = 90
const IN_FLIGHT = 32
/** The busiest peer over the mean, at which load counts as spread, and the same for bytes. */
const SPREAD = 1.3

export function tell(...lines: string[]): Promise<void> {
  return printLines(lines)
}

export function rowLine({ key, value }: Entry<Uint8Array>): string {
  return `  ${key}  ${shorten(Buffer.from(value).toString(), 70)}`
}

/** Waits for the import to be spread, and shows how it lies. */
export async function showStore(db: Client<Uint8Array>): Promise<void> {
  let status = await db.status()
  for (let round = 0; round < SETTLE_ROUNDS_MAX && !(isStill(status) && isEven(status)); round++) {
    await sleep(ROUND_MS / 2)
    status = await db.status()
  }
  await tell('', ...statusLines(status), 'What has moved so far gave each peer its share of the import.')
}

/** Gives the keys that it found. */
export async function showPrefix(db: Client<Uint8Array>, prefix: string): Promise<string[]> {
  const startMs = performance.now()
  const keys: string[] = []
  const shown: string[] = []
  for await (const entry of db.range({ prefix, limit: HOT_KEYS_MAX })) {
    if (keys.push(entry.key) <= ROWS_SHOWN) shown.push(rowLine(entry))
  }
  if (keys.length === 0) throw invalid(`no key begins with ${prefix}; give another --prefix`)
  const found = `${counted(keys.length, 'key')} in ${formatNumber(performance.now() - startMs)} ms`
  await tell('', `Keys that begin with ${prefix}`, ...shown, `  … ${found}`)
  return keys
}

/** Reads only the hot keys: first with balancing paused, then until their load is spread. */
export async function showBalancing(db: Client<Uint8Array>, admin: Admin, hot: readonly string[]): Promise<void> {
  const read = (): Promise<unknown> => db.get(hot[Math.floor(Math.random() * hot.length)] ?? '')
  let errors = 0
  async function round(): Promise<{ status: ClusterStatus; served: number[] }> {
    const before = await db.status()
    errors += (await measure(read, { durationMs: ROUND_MS, inFlight: IN_FLIGHT })).errors
    const status = await db.status()
    return { status, served: servedBetween(before, status) }
  }

  await admin.pauseBalancing(true)
  await tell('', 'Reading only those keys, with balancing paused.')
  const before = await round()
  await tell(...servedLines('Before', before), '', 'Balancing is on.')
  await admin.pauseBalancing(false)
  const start = before.status.balance
  const store = formatBytes(sum(before.status.ranges.map(({ bytes }) => bytes)))
  let after = before
  for (
    let rounds = 1;
    rounds <= ROUNDS_MAX && !(maxOverMean(after.served) <= SPREAD && isStill(after.status));
    rounds++
  ) {
    after = await round()
    const { nix, mig, bytesMoved } = after.status.balance
    const copied = `${formatBytes(bytesMoved - start.bytesMoved)} moved, of a store of ${store}`
    const moves = `${counted(nix - start.nix, 'lead')} passed, ${counted(mig - start.mig, 'slice')} copied, ${copied}`
    await tell(
      `  ${String((rounds * ROUND_MS) / 1000).padStart(2)} s: busiest ${times(after.served)} the mean; ${moves}`,
    )
  }
  await tell('', ...servedLines('After', await round()), `${counted(errors, 'read')} failed meanwhile.`)
}

function servedLines(title: string, { status, served }: { status: ClusterStatus; served: number[] }): string[] {
  const rows = status.peers.map(({ id }, index) => {
    const count = served[index] ?? 0
    return [shortId(id), bar(count, Math.max(...served)), formatNumber((1000 * count) / ROUND_MS)]
  })
  const lines = table(['PEER', 'LOAD', '>READS/S'], rows).map((line) => `  ${line}`)
  return [`${title}: the busiest peer serves ${times(served)} the mean.`, ...lines]
}

function times(served: readonly number[]): string {
  return `${maxOverMean(served).toFixed(2)}×`
}

function isStill({ ranges, copying }: ClusterStatus): boolean {
  return !copying && !ranges.some(({ moving }) => moving)
}

/** A store of under a megabyte may be too small to be worth spreading. */
function isEven(status: ClusterStatus): boolean {
  const sizes = storedBy(status)
  return Math.max(...sizes) < 2 ** 20 || maxOverMean(sizes) <= SPREAD
}
