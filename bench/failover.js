// How long writes stop after a kill -9 or a SIGSTOP, whether a rolling restart shows, and whether twelve peers keep their leads.
// Usage: npm run bench:failover -- [gaps] [restarts] [elections]
import { setTimeout as sleep } from 'node:timers/promises'
import { awaitStillness, during, timedMs, withCluster } from './support.js'

const KILLS = 10
const WATCH_MS = 60_000

async function withPeers(size, use) {
  await withCluster({ size: 1, records: 10_000 }, async (running) => {
    while (running.cluster.peers.length < size) await running.cluster.add()
    await awaitStillness(running)
    await use(running)
  })
}

async function gaps({ cluster, db }) {
  const faults = {
    'kill -9': { harm: (peer) => peer.kill(), mend: (peer) => peer.start() },
    SIGSTOP: { harm: (peer) => peer.signal('SIGSTOP'), mend: (peer) => peer.signal('SIGCONT') },
  }
  for (const [name, { harm, mend }] of Object.entries(faults)) {
    const gapsMs = []
    for (let round = 0; round < KILLS; round++) {
      const { ranges } = await db.status()
      const { lo, primary } = ranges[round % ranges.length]
      const peer = cluster.peers.find(({ id }) => id === primary)
      const key = Buffer.from(`${lo}01`, 'hex')
      await db.put(key, 'before')
      gapsMs.push(await timedMs(() => Promise.resolve(harm(peer)).then(() => db.put(key, 'after'))))
      await mend(peer)
      await sleep(1500)
    }
    console.log(`ms from ${name} of a primary to its range's next write: ${gapsMs.sort((a, b) => a - b).join(', ')}`)
  }
}

async function restarts({ cluster, run }) {
  const restartAll = async () => {
    for (const peer of [...cluster.peers, ...cluster.peers]) await peer.restart()
  }
  console.log('two rolling restarts of 5 peers:', await during(restartAll, run, 'a', { inFlight: 16 }))
}

async function elections({ cluster, run }) {
  // Every election after a range's first makes one primary lose the lead. A pass of the lead is meant to.
  const count = (pattern) => cluster.peers.flatMap(({ log }) => log.match(pattern) ?? []).length
  const needless = () => count(/no longer primary/g) - count(/passing the lead/g)
  await sleep(WATCH_MS)
  console.log(`12 peers, from their start through ${WATCH_MS / 1000} s idle: ${needless()} needless elections`)
  const busy = await run('a', { durationMs: WATCH_MS, inFlight: 256 })
  console.log(`and after ${WATCH_MS / 1000} s with 256 calls in flight: ${needless()} needless elections`, busy)
}

const parts = { gaps: [5, gaps], restarts: [5, restarts], elections: [12, elections] }
for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts)) await withPeers(...parts[name])
