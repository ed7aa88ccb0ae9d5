// Peers that are given no addresses: started together, beside one with another secret, and as two clusters that meet.
import { strict as assert } from 'node:assert'
import { setTimeout as sleep } from 'node:timers/promises'
import { LocalCluster } from '@rangewave/cli'
import { generateSecret } from '@rangewave/client'
import { commandOn, seconds, until } from './hosts.js'

const FORM_WITHIN_MS = 10_000

/** Runs `script` with a way to start a peer on a host, and a way to run commands against it there. */
async function withPeers(script) {
  const clusters = []
  async function start(host, secret) {
    // A cluster of its own, so that it is given no seeds.
    const own = new LocalCluster()
    clusters.push(own)
    const env = { RANGEWAVE_SECRET: secret }
    const peer = await own.add({ env, wrapper: host.wrapper, args: ['--discover', '--listen', '0.0.0.0:7400'] })
    const rangewave = commandOn(host, env)
    return { peer, rangewave, status: async () => JSON.parse(await rangewave('status', '--json')) }
  }
  try {
    return await script(start)
  } catch (error) {
    for (const { log } of clusters.flatMap(({ peers }) => peers)) console.error(log.slice(-3000))
    throw error
  } finally {
    await Promise.all(clusters.map((each) => each.close()))
  }
}

const upIn = ({ peers }) => peers.filter(({ state }) => state === 'up').length

/** Gives the time from the start of the processes until all three were ready. */
function startTogether(hosts) {
  return withPeers(async (start) => {
    const [secret, startMs] = [generateSecret(), performance.now()]
    const three = Promise.all(hosts.slice(0, 3).map((host) => start(host, secret)))
    const [tookMs, stranger] = await Promise.all([
      three.then(() => performance.now() - startMs),
      start(hosts[3], generateSecret()),
    ])
    const [alone, ...views] = await Promise.all([stranger, ...(await three)].map(({ status }) => status()))
    assert.equal(new Set(views.map(({ cluster }) => cluster.id)).size, 1)
    assert.deepEqual([alone, ...views].map(upIn), [1, 3, 3, 3])
    return tookMs
  })
}

/** A lone peer founds a cluster while it is unplugged, and then meets a cluster of three that has data. */
function meet(network, hosts, { hasData }) {
  return withPeers(async (start) => {
    const secret = generateSecret()
    network.plug(hosts[3], false)
    const peers = await Promise.all(hosts.map((host) => start(host, secret)))
    const [first, lone] = [peers[0], peers[3]]
    await first.rangewave('put', 'key', 'of three')
    if (hasData) await lone.rangewave('put', 'key', 'of one')
    await sleep(6000)
    network.plug(hosts[3], true)
    const hasWarned = async ({ status }) => (await status()).warnings.some((text) => text.includes('stay apart'))
    const tookMs = await until('the clusters meet', 60_000, async () =>
      hasData ? (await hasWarned(first)) && hasWarned(lone) : upIn(await first.status()) === 4,
    )
    assert.equal((await lone.rangewave('get', 'key')).trim(), hasData ? 'of one' : 'of three')
    if (!hasData) await lone.peer.restart()
    assert.equal(upIn(await first.status()), hasData ? 3 : 4)
    for (const { rangewave } of [first, lone]) await rangewave('check')
    console.log(
      `${hasData ? 'two clusters with data stayed apart, and both warned' : 'an empty cluster yielded'} in ${seconds(tookMs)}`,
    )
  })
}

export async function discover(network, { rounds }) {
  const hosts = [1, 2, 3, 4].map((number) => network.add(`lan${number}`))
  for (const host of hosts) network.routeMulticast(host)
  const times = []
  for (let round = 1; round <= rounds; round++) {
    times.push(await startTogether(hosts))
    console.error(`round ${round}: ${seconds(times.at(-1))}`)
  }
  times.sort((a, b) => a - b)
  const inTime = times.filter((ms) => ms <= FORM_WITHIN_MS).length
  const spread = `median ${seconds(times[rounds >> 1])}, slowest ${seconds(times.at(-1))}`
  console.log(
    `three peers formed one cluster within 10 s in ${inTime} of ${rounds} rounds (${spread}), and a stranger stayed out`,
  )
  for (const hasData of [false, true]) await meet(network, hosts, { hasData })
  assert.equal(inTime, rounds)
}
