// Peers and a client that are all far apart, under load. It fails on a needless election, a failed call or a slow median put.
// Usage, as root: npm run distance -- [--minutes 10] [--peers 5] [--round-trip 80] [--jitter 8] [--loss 1]
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { parseArgs, promisify } from 'node:util'
import { cleanEnvironment, COMMAND_PATH, LocalCluster } from '@rangewave/cli'
import { generateSecret } from '@rangewave/client'
import { lengthenLink } from './long-link.js'
import { Network } from './network.js'

const PUT_ROUND_TRIPS_MAX = 2.5
/** A round trip passes each of two hosts' links twice. */
const LEGS = 4

const defaults = { minutes: '10', peers: '5', 'round-trip': '80', jitter: '8', loss: '1' }
const { values } = parseArgs({
  options: Object.fromEntries(
    Object.entries(defaults).map(([name, text]) => [name, { type: 'string', default: text }]),
  ),
})
const [minutes, size, roundTripMs, jitterMs, lossPercent] = Object.keys(defaults).map((name) => Number(values[name]))
const env = { RANGEWAVE_SECRET: generateSecret() }
const network = new Network()
const cluster = new LocalCluster({ env, readyTimeoutMs: 180_000 })
const client = network.add('client')
const hosts = Array.from({ length: size }, (_, index) => network.add(`peer${index + 1}`))
const faults = []

function asClient(run, args, options) {
  const [program, ...rest] = [...client.wrapper, process.execPath, ...args]
  return run(program, rest, { env: { ...cleanEnvironment(), ...env }, ...options })
}

async function check() {
  const args = [COMMAND_PATH, 'check', '--json', '--peer', cluster.addresses.join(',')]
  const { stdout, stderr } = await asClient(promisify(execFile), args).catch((failure) => failure)
  return stdout ? JSON.parse(stdout).faults : [`check failed: ${stderr}`]
}

/** Every election after a range's first makes one primary lose the lead. A pass of the lead is meant to. */
function elections() {
  const count = (pattern) => cluster.peers.flatMap(({ log }) => log.match(pattern) ?? []).length
  const passes = count(/passing the lead/g)
  return { passes, needless: count(/no longer primary/g) - passes }
}

function report({ roundTrip, ...calls }, links) {
  const total = (field) => links.reduce((sum, link) => sum + link.packets()[field], 0)
  const lost = ((100 * total('dropped')) / total('came')).toFixed(2)
  console.log(`round trip: median ${roundTrip.p50Ms.toFixed(1)} ms; ${lost}% of ${total('came')} packets lost`)
  for (const [name, { operations, errors, p50Ms, p99Ms, maxMs }] of Object.entries(calls)) {
    const times = `median ${p50Ms.toFixed(0)} ms, 99% ${p99Ms.toFixed(0)} ms, slowest ${maxMs.toFixed(0)} ms`
    console.log(
      `${name}: ${operations} calls, ${errors} errors, ${times}; ${(p50Ms / roundTrip.p50Ms).toFixed(2)} round trips`,
    )
    if (errors > 0 || operations === 0)
      faults.push(`${errors} of the ${name} calls failed, and ${operations} succeeded`)
  }
  if (calls.put.p50Ms > PUT_ROUND_TRIPS_MAX * roundTrip.p50Ms) faults.push('the median put is too slow')
  const { passes, needless } = elections()
  console.log(`since the first start: ${needless} needless elections, ${passes} passes of the lead`)
  if (needless > 0) faults.push('there were needless elections')
}

let traffic
try {
  const link = { delayMs: roundTripMs / LEGS, jitterMs: jitterMs / LEGS, lossPercent }
  const links = await Promise.all(network.hosts.map((host) => lengthenLink(host, link)))
  const add = ({ wrapper, address }) => cluster.add({ wrapper, args: ['--listen', `${address}:7400`] })
  await add(hosts[0])
  const script = fileURLToPath(new URL('distance-traffic.js', import.meta.url))
  traffic = asClient(spawn, [script], { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] })
  const died = once(traffic, 'exit').then(() => Promise.reject(new Error('the client ended early')))
  const exchange = (message) => traffic.send(message) && Promise.race([once(traffic, 'message'), died])
  await exchange({ peers: cluster.addresses, host: hosts[0].address, durationMs: minutes * 60_000 })
  for (const host of hosts.slice(1)) await add(host)
  console.error(`${size} peers are ready; ${minutes} minutes of load follow`)
  const [results] = await exchange('go')
  report(results, links)
  faults.push(...(await check()))
} catch (error) {
  faults.push(error.message)
} finally {
  traffic?.kill('SIGKILL')
  await cluster.close()
}
console.log(faults.length === 0 ? 'passed' : faults.join('\n'))
process.exitCode = faults.length === 0 ? 0 : 1
