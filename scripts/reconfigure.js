// Changes the settings of five peers on loopback under load. It fails on a failed call, a wrong value or a fault in `check`.
// Usage: npm run reconfigure -- [--rows 100000] [--range-mb 1] [NAME=VALUE …], by default replicas=5 replicas=3
import { execFile } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs, promisify } from 'node:util'
import { cleanEnvironment, COMMAND_PATH, LocalCluster, measure } from '@rangewave/cli'
import { connect } from '@rangewave/client'

const PEERS = 5
const IN_FLIGHT = 8
const SETTLE_TIMEOUT_MS = 300_000
/** The layout must stay as the settings say for this many looks, a second apart. */
const STILL_LOOKS = 5

const { values, positionals } = parseArgs({
  options: { rows: { type: 'string', default: '100000' }, 'range-mb': { type: 'string', default: '1' } },
  allowPositionals: true,
})
const steps = positionals.length > 0 ? positionals : ['replicas=5', 'replicas=3']
const keyAt = (index) => `row/${String(index).padStart(8, '0')}`
const valueAt = (index, writes) => `${index} ${writes} `.padEnd(100, 'v')
/** For each row, how many of its writes were acknowledged. */
const written = new Uint32Array(Number(values.rows))
const busy = new Set()
const faults = []

const cluster = await LocalCluster.start(PEERS, { args: ['--range-mb', values['range-mb']] })
const db = await connect({ peers: cluster.addresses })

async function command(...args) {
  const all = [COMMAND_PATH, ...args, '--json', '--peer', cluster.addresses.join(',')]
  const run = promisify(execFile)(process.execPath, all, { env: cleanEnvironment() })
  const { stdout, stderr } = await run.catch((failure) => failure)
  if (!stdout) throw new Error(`${args.join(' ')} failed: ${stderr}`)
  return JSON.parse(stdout)
}

/** Reads a row, which must hold its last write, and writes it again. */
async function readAndWrite() {
  let index = Math.floor(Math.random() * written.length)
  while (busy.has(index)) index = (index + 1) % written.length
  busy.add(index)
  if ((await db.get(keyAt(index))) !== valueAt(index, written[index])) faults.push(`${keyAt(index)} was read wrong`)
  await db.put(keyAt(index), valueAt(index, written[index] + 1))
  written[index]++
  busy.delete(index)
}

/** Gives the status, and how long after `startMs` the ranges had followed the settings. */
async function settle(startMs) {
  const { replicas, policy, rangeMb } = await command('config', 'get')
  for (let still = 0, settledMs = 0; performance.now() - startMs < SETTLE_TIMEOUT_MS; await sleep(1000)) {
    const status = await db.status()
    const { ranges } = status
    const isCut = policy === 'auto' ? ranges.every(({ bytes }) => bytes <= rangeMb * 2 ** 20) : ranges.length === PEERS
    const isCopied = ranges.every(
      (range) => range.state === 'ok' && range.replicas.length === replicas && !range.moving,
    )
    still = isCut && isCopied ? still + 1 : 0
    if (still === 1) settledMs = performance.now() - startMs
    if (still === STILL_LOOKS) return { status, settledMs }
  }
  throw new Error('the ranges did not follow the settings in time')
}

async function change(step) {
  const done = new AbortController()
  const load = measure(readAndWrite, { inFlight: IN_FLIGHT, durationMs: Infinity, signal: done.signal })
  const startMs = performance.now()
  const movedBefore = (await db.status()).balance.bytesMoved
  const { status, settledMs } = await command('config', 'set', ...step.split('='))
    .then(() => settle(startMs))
    .finally(() => done.abort())
  const { operations, errors, p50Ms, maxMs } = await load
  const { ranges, peers, balance } = status
  console.log(
    `${step}: ${ranges.length} ranges followed in ${(settledMs / 1000).toFixed(0)} s, and tolerate ${status.cluster.tolerates}; ` +
      `copies ${peers.map(({ copies }) => copies).join(' ')}; ${((balance.bytesMoved - movedBefore) / 1e6).toFixed(1)} MB moved by balancing\n` +
      `  ${operations} reads with a write, ${errors} errors, median ${p50Ms.toFixed(0)} ms, slowest ${maxMs.toFixed(0)} ms`,
  )
  if (errors > 0 || operations === 0) faults.push(`${step}: ${errors} calls failed, and ${operations} succeeded`)
}

async function verify() {
  let index = 0
  for await (const { key, value } of db.range()) {
    if (key !== keyAt(index) || value !== valueAt(index, written[index])) return faults.push(`${key} is wrong`)
    index++
  }
  if (index !== written.length) faults.push(`${index} of ${written.length} rows are left`)
}

try {
  await db.putMany(Array.from(written, (_, index) => ({ key: keyAt(index), value: valueAt(index, 0) })))
  await settle(performance.now())
  for (const step of steps) await change(step)
  await verify()
  faults.push(...(await command('check')).faults)
} catch (error) {
  faults.push(error.message)
} finally {
  await db.close()
  await cluster.close()
}
console.log(faults.length === 0 ? 'passed' : faults.join('\n'))
process.exitCode = faults.length === 0 ? 0 : 1
