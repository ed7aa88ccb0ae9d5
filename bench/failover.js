// How long writes stop after a kill -9, whether a rolling restart shows, and whether twelve peers keep their leads.
// Usage: npm run bench:failover
import { setTimeout as sleep } from 'node:timers/promises'
import { LocalCluster } from '@rangewave/cli'
import { connect } from '@rangewave/client'

const KEYS = Array.from({ length: 10_000 }, (_, index) => `key${String(index).padStart(13, '0')}`)
const VALUE = 'v'.repeat(100)
const KILLS = 10
const WATCH_MS = 60_000

const anyKey = () => KEYS[Math.floor(Math.random() * KEYS.length)]

async function withCluster(size, use) {
  const cluster = await LocalCluster.start(1)
  const db = await connect({ peers: cluster.addresses })
  try {
    await db.putMany(KEYS.map((key) => ({ key, value: VALUE })))
    while (cluster.peers.length < size) await cluster.add()
    await sleep(8000)
    await use(cluster, db)
  } finally {
    await db.close()
    await cluster.close()
  }
}

/** Reads and writes all over the keys for as long as `during` takes. */
async function underLoad(db, inFlight, during) {
  const result = { calls: 0, errors: 0, slowestMs: 0 }
  let running = true
  const loops = Array.from({ length: inFlight }, async (_, index) => {
    while (running) {
      const startMs = performance.now()
      await (index % 2 === 0 ? db.put(anyKey(), VALUE) : db.get(anyKey())).catch(() => result.errors++)
      result.calls++
      result.slowestMs = Math.max(result.slowestMs, Math.round(performance.now() - startMs))
    }
  })
  await during().finally(() => (running = false))
  await Promise.all(loops)
  return result
}

await withCluster(5, async (cluster, db) => {
  const gapsMs = []
  for (let kill = 0; kill < KILLS; kill++) {
    const peer = cluster.peers[kill % cluster.peers.length]
    const { lo } = (await db.status()).ranges.find(({ primary }) => primary === peer.id)
    const key = Buffer.from(`${lo}01`, 'hex')
    await db.put(key, VALUE)
    const startMs = performance.now()
    await peer.kill()
    await db.put(key, VALUE)
    gapsMs.push(Math.round(performance.now() - startMs))
    await peer.start()
    await sleep(1000)
  }
  console.log(`ms from kill -9 of a primary to its range's next write: ${gapsMs.sort((a, b) => a - b).join(', ')}`)
  const rolling = await underLoad(db, 16, async () => {
    for (const peer of [...cluster.peers, ...cluster.peers]) await peer.restart()
  })
  console.log('two rolling restarts of 5 peers:', rolling)
})

await withCluster(12, async (cluster, db) => {
  // Every election after a range's first makes one primary lose the lead, or a backup gain it.
  const elections = () => cluster.peers.flatMap(({ log }) => log.match(/no longer primary|"home":false/g) ?? []).length
  await sleep(WATCH_MS)
  console.log(`12 peers, from their start through ${WATCH_MS / 1000} s idle: ${elections()} changes of primary`)
  const busy = await underLoad(db, 256, () => sleep(WATCH_MS))
  console.log(`and after ${WATCH_MS / 1000} s with 256 calls in flight: ${elections()} changes of primary`, busy)
})
