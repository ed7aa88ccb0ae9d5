// Three etcd members on loopback, with etcd's defaults: it syncs its log before it acknowledges, and reads linearizably.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Etcd3 } from 'etcd3'

/** etcd's default limit on the operations in one transaction. */
const TXN_PUTS_MAX = 128
const START_TRIES_MAX = 100

export function etcdVersion() {
  return spawnSync('etcd', ['--version'], { encoding: 'utf8' }).stdout?.split('\n')[0]
}

async function freeUrls(count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'))
  await Promise.all(servers.map((server) => once(server, 'listening')))
  const urls = servers.map((server) => `http://127.0.0.1:${server.address().port}`)
  await Promise.all(servers.map((server) => once(server.close(), 'close')))
  return urls
}

export async function startEtcd() {
  const folder = mkdtempSync(join(tmpdir(), 'rangewave-etcd-'))
  const urls = await freeUrls(6)
  const [clientUrls, peerUrls] = [urls.slice(0, 3), urls.slice(3)]
  const members = clientUrls.map((clientUrl, index) => {
    const flags = {
      name: `m${index}`,
      'data-dir': join(folder, `m${index}`),
      'listen-client-urls': clientUrl,
      'advertise-client-urls': clientUrl,
      'listen-peer-urls': peerUrls[index],
      'initial-advertise-peer-urls': peerUrls[index],
      'initial-cluster': peerUrls.map((url, each) => `m${each}=${url}`).join(),
    }
    const args = Object.entries(flags).map(([name, value]) => `--${name}=${value}`)
    return spawn('etcd', args, { stdio: 'ignore' })
  })
  const kill = () => members.forEach((member) => member.kill('SIGKILL'))
  const exits = members.map((member) => once(member, 'exit'))
  process.once('exit', kill)

  const etcdctl = (...args) =>
    spawnSync('etcdctl', [`--endpoints=${clientUrls}`, ...args], {
      encoding: 'utf8',
      env: { ...process.env, ETCDCTL_API: '3' },
    })
  const hosts = await leaderOf(clientUrls)
  // Each has a connection of its own, as a Rangewave client has.
  const newClient = () => new Etcd3({ hosts, grpcOptions: { 'grpc.use_local_subchannel_pool': 1 } })
  const client = newClient()
  return {
    newClient,
    target: targetOf(client),
    etcdctl,
    async close() {
      client.close()
      kill()
      await Promise.all(exits)
      process.off('exit', kill)
      rmSync(folder, { recursive: true })
    },
  }
}

/** Talking to the leader spares etcd a hop, as a warm Rangewave client is spared one. */
async function leaderOf(urls) {
  for (let tries = 0; tries < START_TRIES_MAX; tries++) {
    await sleep(200)
    for (const url of urls) {
      const answer = await fetch(`${url}/v3/maintenance/status`, { method: 'POST', body: '{}' }).catch(() => undefined)
      const status = answer?.ok ? await answer.json() : undefined
      if (status && status.leader === status.header.member_id) return url
    }
  }
  throw new Error('etcd did not elect a leader')
}

function targetOf({ kv }) {
  return {
    get: async (key) => (await kv.range({ key: Buffer.from(key) })).kvs.length > 0,
    put: (key, value) => kv.put({ key: Buffer.from(key), value }),
    scan: async (from, before, limit) =>
      (await kv.range({ key: Buffer.from(from), range_end: Buffer.from(before), limit })).kvs.length,
    async putMany(rows) {
      const puts = rows.map(({ key, value }) => ({ request_put: { key: Buffer.from(key), value } }))
      const transactions = []
      while (puts.length > 0) transactions.push(kv.txn({ success: puts.splice(0, TXN_PUTS_MAX) }))
      await Promise.all(transactions)
    },
  }
}
