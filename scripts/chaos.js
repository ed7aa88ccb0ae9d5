// Real peer processes under a moving hot spot, with kill -9, SIGSTOP and, given the rights, partitions.
// Usage: npm run chaos -- [--minutes 10] [--peers 5] [--relayed 0] [--seed N]
// With --relayed, that many of the peers are each behind a NAT, which now and then forgets its mappings.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { cleanEnvironment, COMMAND_PATH, LocalCluster } from '@rangewave/cli'
import { generateSecret } from '@rangewave/client'
import { pick, shuffled } from '@rangewave/protocol'
import { seededRandom } from '@rangewave/sim'
import { canMakeNetworks, Network } from './network.js'

const REPAIR_AFTER_S = 10
const SETTLE_MS = 30_000

const { values } = parseArgs({
  options: {
    minutes: { type: 'string', default: '10' },
    peers: { type: 'string', default: '5' },
    relayed: { type: 'string', default: '0' },
    seed: { type: 'string', default: String(Date.now() % 1e6) },
  },
})
const [minutes, size, relayed, seed] = [values.minutes, values.peers, values.relayed, values.seed].map(Number)
const random = seededRandom(seed)
const env = { RANGEWAVE_SECRET: generateSecret() }
const network = canMakeNetworks() ? new Network() : undefined
if (relayed > 0 && !network) throw new Error('--relayed needs the right to make network namespaces')
const clientWrapper = network?.add('client').wrapper ?? []
const cluster = new LocalCluster({ env, args: ['--repair-after', String(REPAIR_AFTER_S)] })
const hosts = new Map()
const violations = []
const counts = {}

const some = (count) => shuffled(random, cluster.peers).slice(0, count)
/** Now and then longer than the grace period, so that copies are rebuilt and the peer returns as a newcomer. */
const outage = () => sleep(random() < 0.2 ? (REPAIR_AFTER_S + 6) * 1000 : 500 + random() * 5000)

async function kill(peers) {
  await Promise.all(peers.map((peer) => peer.kill()))
  await outage()
  await Promise.all(peers.map((peer) => peer.start()))
}

async function cutOff(harm) {
  const minority = some(1 + Math.floor(random() * 2))
  const majority = cluster.peers.filter((peer) => !minority.includes(peer))
  harm(...shuffled(random, [minority, majority]).map((side) => side.map((peer) => hosts.get(peer))))
  await outage()
  network.heal()
}

function forgetMappings(how) {
  const behindNat = shuffled(
    random,
    [...hosts.values()].filter(({ router }) => router),
  )
  for (const host of behindNat.slice(0, 1 + Math.floor(random() * relayed))) network.forgetMappings(host, how)
}

const faults = {
  'kill -9 of one': () => kill(some(1)),
  'kill -9 of two': () => kill(some(2)),
  'kill -9 of all': () => kill(cluster.peers),
  SIGTERM: () => some(1)[0].restart(),
  async SIGSTOP() {
    const [peer] = some(1)
    peer.signal('SIGSTOP')
    await outage()
    peer.signal('SIGCONT')
  },
  ...(network && {
    partition: () => cutOff((side, other) => network.partition(side, other)),
    'one-way partition': () => cutOff((from, to) => network.cut(from, to)),
  }),
  ...(relayed > 0 && {
    'NATs forget silently': () => forgetMappings({ silently: true }),
    'NATs forget and reset': () => forgetMappings({ silently: false }),
  }),
}

function asClient(run, args, options) {
  const [program, ...rest] = [...clientWrapper, process.execPath, ...args]
  return run(program, rest, { env: { ...cleanEnvironment(), ...env }, ...options })
}

function ask(command) {
  const args = [COMMAND_PATH, command, '--json', '--peer', cluster.addresses.join(',')]
  const { stdout, stderr } = asClient(spawnSync, args, { encoding: 'utf8' })
  if (!stdout) throw new Error(`${command} failed: ${stderr}`)
  return JSON.parse(stdout)
}

async function startPeers() {
  for (let number = 1; number <= size; number++) {
    const host = number > size - relayed ? network.addBehindNat(`peer${number}`) : network?.add(`peer${number}`)
    const args = host?.router ? ['--relayed'] : ['--listen', `${host?.address}:7400`]
    hosts.set(await cluster.add(host && { wrapper: host.wrapper, args }), host)
  }
}

async function strike(untilMs) {
  while (Date.now() < untilMs) {
    await sleep(3000 + random() * 6000)
    for (const peer of cluster.peers.filter(({ pid }) => pid === undefined)) {
      const { code, signal } = await peer.exited
      throw new Error(
        `a peer ended by itself (${signal ?? `exit code ${code}`}): ${peer.log.trimEnd().split('\n').at(-1)}`,
      )
    }
    const name = pick(random, Object.keys(faults))
    counts[name] = (counts[name] ?? 0) + 1
    console.error(`${Math.round((untilMs - Date.now()) / 1000)} s left: ${name}`)
    await faults[name]()
  }
}

let traffic
try {
  console.error(
    `seed ${seed}, ${size} peers (${relayed} behind NAT), ${network ? 'in network namespaces' : 'on loopback, with no partitions'}`,
  )
  await startPeers()
  const script = fileURLToPath(new URL('chaos-traffic.js', import.meta.url))
  traffic = asClient(spawn, [script], { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] })
  const died = once(traffic, 'exit').then(() => Promise.reject(new Error('the clients ended early')))
  const exchange = (message) => traffic.send(message) && Promise.race([once(traffic, 'message'), died])
  await exchange({ peers: cluster.addresses, seed })
  await strike(Date.now() + minutes * 60_000)
  await sleep(SETTLE_MS)
  const [results] = await exchange('stop')
  for (const { name, operations, violations: found } of results) {
    console.log(`${name}: ${operations} operations succeeded`)
    violations.push(...found, ...(operations > 0 ? [] : [`no ${name} operation succeeded`]))
  }
  violations.push(...ask('check').faults)
  for (const { log } of cluster.peers) violations.push(...log.split('\n').filter((line) => line.includes('"level":50')))
  const { nix, mig, keysMoved } = ask('status').balance
  console.log('faults:', counts, '\nmoves:', { nix, mig, keysMoved })
} catch (error) {
  violations.push(error.message)
} finally {
  traffic?.kill('SIGKILL')
  await cluster.close()
}
console.log(violations.length === 0 ? 'no violation' : violations.join('\n'))
process.exitCode = violations.length === 0 ? 0 : 1
