// Tests the Docker files as far as that goes without an engine. See docs/docker.md.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { chmodSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { canMakeNetworks, Network } from '../network.js'
import { Engine } from './engine.js'
import { buildImage } from './image.js'
import { findCompose, Project } from './project.js'

const PATIENCE_MS = 120_000
const ROWS_PER_STEP = 500

const secret = randomBytes(32).toString('hex')
const written = []

function refuse(cause) {
  console.error(cause)
  process.exit(2)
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
const compose = findCompose() ?? refuse('This test needs Compose, though no engine: apt-get install docker-compose')
const root = mkdtempSync(join(tmpdir(), 'rangewave-compose-'))
chmodSync(root, 0o755)
process.once('exit', () => rmSync(root, { recursive: true, force: true, maxRetries: 10 }))
const project = new Project(compose, root, secret)
const services = await step('Compose accepts the file', () => project.services())
const network = new Network()
const image = await step("the image's steps run in a clean folder", () =>
  buildImage(project.buildOf(services.seed), root),
)

const engine = new Engine(project, network, image)
const { seed, peers: others, all: peers } = engine
const load = engine.create('load', services.load)
const client = engine.create('client', {
  environment: { RANGEWAVE_SECRET: secret, RANGEWAVE_PEER: 'seed:7400,peer:7400' },
})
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

async function expectWhole(members = engine.all) {
  for (const peer of members) await until(`${peer.name} is healthy`, () => peer.isHealthy())
  const addresses = members.map(({ host }) => `up /ip4/${host.address}/tcp/7400`).sort()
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

async function scaling() {
  const envFile = join(project.folder, '.env')
  const scale = async (count, expectedCode = 0) => {
    const { code, out, err } = await engine.runScript('scale.sh', [String(count)])
    assert.equal(code, expectedCode, `scale.sh ${count}: ${out}${err}`)
  }
  /** A plain `up` neither adds nor removes a container. */
  const expectCount = async (count) => {
    assert.equal(readFileSync(envFile, 'utf8'), `OTHER=kept\nPEER_COUNT=${count}\n`)
    assert.equal(others.length, count)
    await engine.up()
    assert.equal(others.length, count)
  }
  writeFileSync(envFile, 'OTHER=kept')

  await step('scale.sh grows to six peers, and a plain up keeps them', async () => {
    for (const wrong of ['', '-1', '08', 'six']) await scale(wrong, 2)
    await scale(6)
    await expectCount(6)
    await expectWhole()
  })
  await step('a restart of the daemon brings all back, but for a peer that has left', async () => {
    const [leaver] = others
    const idlings = () => leaver.output.split('has left').length - 1
    assert.equal((await leaver.run(['rangewave', 'leave'])).code, 0)
    await until('it idles', () => idlings() === 1)
    await engine.restartDaemon()
    await until('it idles again', () => idlings() === 2)
    await expectWhole(engine.all.filter((peer) => peer !== leaver))
    assert.equal(leaver.restarts, 0)
  })
  await step('scale.sh removes the peer that has left, and none that cannot leave', async () => {
    await others.at(-1).stop()
    await scale(2, 1)
    await expectCount(5)
    await expectWhole()
  })
  await step('scale.sh shrinks to two peers, and every key stays', async () => {
    await scale(2)
    await expectCount(2)
    await expectWhole()
  })
}

try {
  await scenario()
  await scaling()
} catch (error) {
  for (const { name, output } of [...engine.all, load]) console.error(`--- ${name}\n${output.slice(-3000)}`)
  throw error
} finally {
  await Promise.all([...engine.all, load].map((container) => container.stop('SIGKILL')))
}
