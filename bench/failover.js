// How long writes stop after a kill -9, whether a rolling restart shows, and whether twelve peers keep their leads.
// Usage: npm run bench:failover
import { setTimeout as sleep } from 'node:timers/promises'
import { during, withCluster } from './support.js'

const KILLS = 10
const WATCH_MS = 60_000

async function withPeers(size, use) {
  await withCluster({ size: 1, records: 10_000 }, async (running) => {
    while (running.cluster.peers.length < size) await running.cluster.add()
    await sleep(8000)
    await use(running)
  })
}

await withPeers(5, async ({ cluster, db, run }) => {
  const gapsMs = []
  for (let kill = 0; kill < KILLS; kill++) {
    const peer = cluster.peers[kill % cluster.peers.length]
    const { lo } = (await db.status()).ranges.find(({ primary }) => primary === peer.id)
    const key = Buffer.from(`${lo}01`, 'hex')
    await db.put(key, 'before')
    const startMs = performance.now()
    await peer.kill()
    await db.put(key, 'after')
    gapsMs.push(Math.round(performance.now() - startMs))
    await peer.start()
    await sleep(1000)
  }
  console.log(`ms from kill -9 of a primary to its range's next write: ${gapsMs.sort((a, b) => a - b).join(', ')}`)
  const restartAll = async () => {
    for (const peer of [...cluster.peers, ...cluster.peers]) await peer.restart()
  }
  console.log('two rolling restarts of 5 peers:', await during(restartAll, run, 'a', { inFlight: 16 }))
})

await withPeers(12, async ({ cluster, run }) => {
  // Every election after a range's first makes one primary lose the lead, or a backup gain it.
  const elections = () => cluster.peers.flatMap(({ log }) => log.match(/no longer primary|"home":false/g) ?? []).length
  await sleep(WATCH_MS)
  console.log(`12 peers, from their start through ${WATCH_MS / 1000} s idle: ${elections()} changes of primary`)
  const busy = await run('a', { durationMs: WATCH_MS, inFlight: 256 })
  console.log(`and after ${WATCH_MS / 1000} s with 256 calls in flight: ${elections()} changes of primary`, busy)
})
