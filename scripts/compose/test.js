// Tests the Docker files as far as that goes without an engine. See docs/docker.md.
import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { chmodSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { parse } from 'yaml'
import { canMakeNetworks, Network } from '../network.js'
import { Container } from './container.js'
import { buildImage } from './image.js'

const COMPOSE_FILE = fileURLToPath(new URL('../../docker/compose.yaml', import.meta.url))
const PATIENCE_MS = 120_000
const ROWS_PER_STEP = 500

const secret = randomBytes(32).toString('hex')
const written = []

function refuse(cause) {
  console.error(cause)
  process.exit(2)
}

/** Compose itself validates the file, and fills in its variables. */
function readServices() {
  const env = { ...process.env, RANGEWAVE_SECRET: secret, SEED_JOIN: '' }
  for (const [program, ...args] of [['docker-compose'], ['docker', 'compose']]) {
    if (spawnSync(program, [...args, 'version']).status !== 0) continue
    const config = spawnSync(program, [...args, '-f', COMPOSE_FILE, '--profile', 'load', 'config'], { env })
    assert.equal(config.status, 0, String(config.stderr))
    return parse(String(config.stdout)).services
  }
  refuse('This test needs Compose, though no engine: apt-get install docker-compose')
}

async function step(name, work) {
  const startMs = Date.now()
  const result = await work()
  console.log(`ok  ${name} (${((Date.now() - startMs) / 1000).toFixed(1)} s)`)
  return result
}

async function until(what, holds) {
  for (const endMs = Date.now() + PATIENCE_MS; !(await holds()); await sleep(500)) {
    assert(Date.now() < endMs, `timed out waiting until ${what}`)
  }
}

if (!canMakeNetworks()) refuse('This test needs Linux, root, and `ip` from iproute2.')
const services = await step('Compose accepts the file', readServices)
const root = mkdtempSync(join(tmpdir(), 'rangewave-compose-'))
chmodSync(root, 0o755)
process.once('exit', () => rmSync(root, { recursive: true, force: true, maxRetries: 10 }))
const network = new Network()
const image = await step("the image's steps run in a clean folder", () => buildImage(services.seed.build, root))

const add = (name, service, aliases) => new Container(name, network.add(name, aliases), image, service)
const seed = add('seed', services.seed)
const others = Array.from({ length: services.peer.deploy.replicas }, (_, n) =>
  add(`peer-${n + 1}`, services.peer, ['peer']),
)
const peers = [seed, ...others]
const load = add('load', services.load)
const client = add('client', { environment: { RANGEWAVE_SECRET: secret, RANGEWAVE_PEER: 'seed:7400,peer:7400' } })
const hostsOf = (containers) => containers.map(({ host }) => host)

async function rangewave(args, options) {
  const { code, out, err } = await client.run(['rangewave', ...args], options)
  assert.equal(code, 0, `rangewave ${args.join(' ')}: ${out}${err}`)
  return out
}

async function status() {
  return JSON.parse(await rangewave(['status', '--json']))
}

/** Writes new keys all over the key space, then reads back every key written so far. */
async function writeAndReadAll(env) {
  const keys = Array.from({ length: ROWS_PER_STEP }, () => `k/${randomBytes(8).toString('hex')}`)
  await rangewave(['import', '-', '--format', 'lines'], { env, input: keys.join('\n') })
  written.push(...keys)
  const found = await rangewave(['range', '--prefix', 'k/', '--keys-only'], { env })
  assert.deepEqual(found.trim().split('\n'), written.sort())
}

async function expectWhole() {
  for (const peer of peers) await until(`${peer.name} is healthy`, () => peer.isHealthy())
  const addresses = peers.map(({ host }) => `up /ip4/${host.address}/tcp/7400`).sort()
  await until('all are up at their addresses, with every copy', async () => {
    const now = await status()
    const found = now.peers.map(({ state, address }) => `${state} ${address}`).sort()
    return found.join() === addresses.join() && now.ranges.every(({ state }) => state === 'ok')
  })
  await writeAndReadAll()
  await rangewave(['check'])
}

async function restartElsewhere(some, signal) {
  const codes = await Promise.all(some.map((peer) => peer.stop(signal)))
  if (signal === 'SIGTERM') assert.deepEqual(new Set(codes), new Set([0]))
  for (const peer of some) network.readdress(peer.host)
  for (const peer of some) peer.start()
}

async function scenario() {
  await step('five peers join by name, started before their seed', async () => {
    for (const peer of others) peer.start()
    await until('a peer waits', () => others[0].output.includes('waiting for a seed'))
    assert.equal(await others[0].isHealthy(), false)
    seed.start()
    await expectWhole()
  })
  const ids = async () => (await status()).peers.map(({ id }) => id).sort()
  const firstIds = await ids()
  assert.equal(firstIds.length, 5)

  await step('a client with no secret, or a wrong one, is refused', async () => {
    for (const wrong of ['', randomBytes(32).toString('hex')]) {
      const { code, err } = await client.run(['rangewave', 'status'], { env: { RANGEWAVE_SECRET: wrong } })
      assert.deepEqual([code, /secret/.test(err)], [3, true])
    }
  })
  await step('the load profile makes a hot spot, and keys move', async () => {
    load.start()
    await until('the hot spot is there', () => load.output.includes('the hot spot is'))
    const { keysMoved } = (await status()).balance
    await until('keys have moved', async () => (await status()).balance.keysMoved > keysMoved)
    await load.stop()
  })
  await step('a client that reaches only the seed is served', async () => {
    network.partition([client.host], hostsOf(others))
    await writeAndReadAll({ RANGEWAVE_PEER: 'seed:7400' })
    network.heal()
  })
  await step('with the seed cut off, the others serve and it does not', async () => {
    network.partition([seed.host], hostsOf([...others, client]))
    await writeAndReadAll()
    const { code } = await seed.run(['rangewave', 'get', written[0], '--timeout', '2'])
    assert.equal(code, 3)
    network.heal()
    await expectWhole()
  })
  await step('a split of two against three heals', async () => {
    network.partition(hostsOf(peers.slice(0, 2)), hostsOf(peers.slice(2)))
    await until('the split is seen', async () => (await status()).peers.some(({ state }) => state === 'down'))
    network.heal()
    await expectWhole()
  })
  await step('the seed restarts on a new address', async () => {
    await restartElsewhere([seed], 'SIGTERM')
    await expectWhole()
  })
  await step('all are killed, and four come back on new addresses without the seed', async () => {
    await Promise.all([seed.stop('SIGKILL'), restartElsewhere(others, 'SIGKILL')])
    for (const peer of others) await until(`${peer.name} is healthy`, () => peer.isHealthy())
    await writeAndReadAll()
  })
  await step('the seed comes back on a new address, and finds them', async () => {
    await restartElsewhere([seed], 'SIGKILL')
    await expectWhole()
  })
  assert.deepEqual(await ids(), firstIds)
  for (const { name, output } of peers) assert(!output.includes(secret), `the log of ${name} shows the secret`)
}

try {
  await scenario()
} catch (error) {
  for (const { name, output } of [...peers, load]) console.error(`--- ${name}\n${output.slice(-3000)}`)
  throw error
} finally {
  await Promise.all([...peers, load].map((container) => container.stop('SIGKILL')))
}
