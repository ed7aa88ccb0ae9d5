// Changes the secret of real peer processes, one by one and under load, and fails on any client error.
// Usage: npm run change-secret -- [--peers 3]
import assert from 'node:assert/strict'
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { LocalCluster } from '@rangewave/cli'
import { connect, connectAdmin, createToken, deriveToken, generateSecret } from '@rangewave/client'

const WORKERS = 4
const DWELL_MS = 1500
const SETTLE_MS = 60_000

const { values } = parseArgs({ options: { peers: { type: 'string', default: '3' } } })
const [oldSecret, newSecret] = [generateSecret(), generateSecret()]
const both = `${newSecret}\n${oldSecret}\n`
const cluster = new LocalCluster({ args: ['--http', '127.0.0.1:0', '--range-mb', '0.1'] })
const secretFile = join(cluster.folder, 'secret')
const loads = []
/** As a load balancer keeps them: the peers that take HTTP requests, with those under way at each. */
const inRotation = new Map()

const scoped = (secret) => createToken(secret, { role: 'read-write', prefixes: ['load/'] }).token
const plain = (secret) => deriveToken(secret, 'write')

/** Each worker counts up a key of its own and reads it back, so a write that is lost or doubled is an error too. */
function startLoad(name, { increment, get, close }) {
  const load = { name, calls: 0, slowestMs: 0, errors: [], isRunning: true }
  async function timed(call) {
    const startMs = performance.now()
    const result = await call()
    load.calls++
    load.slowestMs = Math.max(load.slowestMs, Math.round(performance.now() - startMs))
    return result
  }
  async function work(key) {
    for (let count = 1; load.isRunning; count++) {
      assert.equal(await timed(() => increment(key)), count)
      assert.equal(await timed(() => get(key)), String(count))
    }
  }
  const keys = Array.from({ length: WORKERS }, (_, worker) => `load/${worker * 2}/${loads.length}`)
  const workers = keys.map((key) => work(key).catch((error) => load.errors.push(error)))
  load.stop = async () => {
    load.isRunning = false
    await Promise.all(workers)
    await close?.()
  }
  loads.push(load)
  return Object.assign(load, { keys })
}

async function libraryLoad(name, secret, peers = cluster.addresses) {
  const db = await connect({ peers, secret })
  const load = startLoad(`library, ${name}`, {
    increment: async (key) => (await db.increment(key)).value,
    get: (key) => db.get(key),
    close: () => db.close(),
  })
  const follow = async () => {
    let last
    for await (const { type, value } of db.watch({ key: load.keys[0] })) {
      if (type !== 'put') continue
      if (last !== undefined) assert.equal(Number(value), last + 1)
      last = Number(value)
    }
  }
  follow().catch((error) => load.isRunning && load.errors.push(error))
  return load
}

function httpLoad(name, token) {
  let turn = 0
  async function send(method, path) {
    const [peer, underWay] = [...inRotation][turn++ % inRotation.size]
    const request = fetch(peer.url + path, { method, headers: { Authorization: `Bearer ${token}` } }).then(
      async (response) => (response.ok ? response.text() : assert.fail(`${response.status} ${await response.text()}`)),
    )
    underWay.add(request)
    return request.finally(() => underWay.delete(request))
  }
  return startLoad(`HTTP, ${name}`, {
    increment: async (key) => JSON.parse(await send('POST', `v1/increment/${key}`)).value,
    get: (key) => send('GET', `v1/keys/${key}`),
  })
}

async function settle(db) {
  for (const endMs = performance.now() + SETTLE_MS; performance.now() < endMs; await sleep(200)) {
    const { ranges, peers } = await db.status()
    if (ranges.every(({ state }) => state === 'ok') && peers.every(({ state }) => state === 'up'))
      return sleep(DWELL_MS)
  }
  throw new Error('the cluster did not settle')
}

async function restart(peer, db) {
  const underWay = inRotation.get(peer)
  inRotation.delete(peer)
  await Promise.allSettled(underWay)
  await peer.restart()
  inRotation.set(peer, new Set())
  await settle(db)
  console.log(`  restarted ${peer.id}, at ${Math.round(performance.now() / 1000)} s`)
}

async function expectRefused(secret) {
  for (const peer of cluster.peers) {
    await assert.rejects(connect({ peers: peer.address, secret }), { code: 'UNAUTHORIZED' })
    assert.equal(
      (await fetch(`${peer.url}v1/keys/load/0/0`, { headers: { Authorization: `Bearer ${secret}` } })).status,
      401,
    )
  }
}

try {
  await writeFile(secretFile, oldSecret)
  while (cluster.peers.length < Number(values.peers))
    inRotation.set(await cluster.add({ args: ['--secret-file', secretFile] }), new Set())
  const db = await connect({ peers: cluster.addresses, secret: both })
  await db.putMany(Array.from({ length: 5000 }, (_, n) => ({ key: `load/${n % 10}/row/${n}`, value: 'v'.repeat(100) })))
  await settle(db)
  await expectRefused(plain(newSecret))

  await libraryLoad('both tokens', [plain(oldSecret), plain(newSecret)].join())
  const oldLibrary = [
    await libraryLoad('old token', plain(oldSecret)),
    await libraryLoad('old scoped token', scoped(oldSecret)),
  ]
  const oldHttp = [httpLoad('old token', plain(oldSecret)), httpLoad('old scoped token', scoped(oldSecret))]

  console.log('round 1: both secrets')
  await writeFile(secretFile, both)
  const [first, ...others] = cluster.peers
  await restart(first, db)
  // The library needs only one peer that takes its token.
  await libraryLoad('new token', plain(newSecret))
  await libraryLoad('new scoped token', scoped(newSecret))
  for (const peer of others) await restart(peer, db)
  httpLoad('new token', plain(newSecret))
  httpLoad('new scoped token', scoped(newSecret))
  await sleep(DWELL_MS)
  await Promise.all(oldHttp.map((load) => load.stop()))

  console.log('round 2: the new secret alone')
  await writeFile(secretFile, newSecret)
  for (const peer of others) await restart(peer, db)
  await Promise.all(oldLibrary.map((load) => load.stop()))
  await restart(first, db)
  await Promise.all(loads.map((load) => load.stop()))
  await db.close()

  console.table(loads.map(({ name, calls, slowestMs, errors }) => ({ name, calls, slowestMs, errors: errors.length })))
  assert.deepEqual(
    loads.flatMap(({ name, errors }) => errors.map(({ message }) => `${name}: ${message}`)),
    [],
  )
  for (const ended of [oldSecret, plain(oldSecret), scoped(oldSecret)]) await expectRefused(ended)
  const admin = await connectAdmin({ peers: cluster.addresses, secret: newSecret })
  assert.deepEqual((await admin.check().finally(admin.close)).faults, [])
  console.log('no client error, the old secret and its tokens are refused, and `check` passes')
} catch (error) {
  console.error(error)
  process.exitCode = 1
} finally {
  await cluster.close()
  // After a failure, clients may still be retrying.
  process.exit()
}
