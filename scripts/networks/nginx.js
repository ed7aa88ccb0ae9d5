// Three peers that listen only on loopback, behind the nginx configuration of docs/networks.md. They reach each other
// through it, and so do a relayed peer and a client on other hosts.
import { strict as assert } from 'node:assert'
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { LocalCluster } from '@rangewave/cli'
import { deriveToken, generateSecret } from '@rangewave/client'
import { clientOn, commandOn, seconds, until } from './hosts.js'

const NAMES = ['db1.example', 'db2.example', 'db3.example']
/** Longer than nginx's `proxy_read_timeout`. */
const IDLE_MS = 70_000

const addressOf = (name) => `/dns/${name}/tcp/443/tls/ws`

function makeCertificate(folder) {
  const names = `subjectAltName=${NAMES.map((name) => `DNS:${name}`).join(',')}`
  const files = ['-keyout', join(folder, 'db1.key'), '-out', join(folder, 'db1.crt')]
  const request = ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-days', '1', '-subj', '/CN=test', '-addext', names]
  execFileSync('openssl', [...request, ...files], { stdio: 'ignore' })
  return join(folder, 'db1.crt')
}

async function startNginx({ wrapper: [program, ...within] }, name, folder) {
  const page = readFileSync(new URL('../../docs/networks.md', import.meta.url), 'utf8')
  const site = /```nginx\n([^`]+)```/.exec(page)[1].replaceAll('/etc/ssl', folder).replace('db1.example', name)
  const [file, pidFile] = [join(folder, `${name}.conf`), join(folder, `${name}.pid`)]
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${folder};`)
  writeFileSync(
    file,
    `daemon off; master_process off; pid ${pidFile}; events {} http { access_log off; ${paths.join(' ')} ${site} }`,
  )
  const child = spawn(program, [...within, 'nginx', '-e', join(folder, `${name}.log`), '-c', file], { stdio: 'ignore' })
  const exited = once(child, 'exit')
  process.once('exit', () => child.kill('SIGKILL'))
  await until('nginx starts', 10_000, () => existsSync(pidFile))
  return () => (child.kill('SIGTERM'), exited)
}

export async function nginx(network) {
  const secret = generateSecret()
  const cluster = new LocalCluster()
  const env = { RANGEWAVE_SECRET: secret, NODE_EXTRA_CA_CERTS: makeCertificate(cluster.folder) }
  const hosts = NAMES.map((name, index) => network.add(`db${index + 1}`, [name]))
  const [clientHost, laptop] = ['client', 'laptop'].map((name) => network.add(name))
  const clientEnv = { ...env, RANGEWAVE_SECRET: deriveToken(secret, 'write'), RANGEWAVE_PEER: addressOf(NAMES[0]) }
  const client = clientOn(clientHost, clientEnv)
  const stops = []
  try {
    for (const [index, host] of hosts.entries()) {
      stops.push(await startNginx(host, NAMES[index], cluster.folder))
      const args = ['--listen', '/ip4/127.0.0.1/tcp/7401/ws', '--announce', addressOf(NAMES[index])]
      await cluster.add({ env, wrapper: host.wrapper, args })
    }
    await cluster.add({ env, wrapper: laptop.wrapper, args: ['--relayed'] })
    const rangewave = commandOn(clientHost, clientEnv)
    await rangewave('put', 'greeting', 'hello')
    assert.equal((await rangewave('get', 'greeting')).trim(), 'hello')
    const untrusting = commandOn(clientHost, { ...clientEnv, NODE_EXTRA_CA_CERTS: undefined })
    await assert.rejects(untrusting('get', 'greeting'), /certificate/)

    await client.call('connect', addressOf(NAMES[0]))
    await client.call('tour', { idleMs: IDLE_MS })
    console.log(
      `through nginx: 20,000 rows written and scanned, a transaction, and a watch that was idle for ${seconds(IDLE_MS)}`,
    )
    const isWhole = async () => (await client.call('status')).ranges.every(({ state }) => state === 'ok')
    await until('every range is whole', 30_000, isWhole)
    console.log(await rangewave('status'))
    assert(!cluster.peers[3].log.includes('lost a relay'), 'a connection through nginx was lost')

    await client.call('startLoad', { prefix: 'row/', step: 10, drivers: 4, pauseMs: 5 })
    await stops[0]()
    stops[0] = await startNginx(hosts[0], NAMES[0], cluster.folder)
    await until('every range is whole', 60_000, isWhole)
    await client.call('stopLoad')
    const { calls, errors, slowestMs } = await client.call('takeTally')
    console.log(`nginx restarted: ${calls} calls, ${errors.length} failed, the slowest took ${seconds(slowestMs)}`)
    assert.deepEqual(errors, [])
    await commandOn(clientHost, { ...clientEnv, ...env })('check')
  } catch (error) {
    for (const { id, log } of cluster.peers) console.error(`${id}:\n${log.slice(-3000)}`)
    throw error
  } finally {
    await Promise.all([client.close(), ...stops.map((stop) => stop())])
    await cluster.close()
  }
}
