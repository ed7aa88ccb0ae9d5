// Contended transactions, a burst of puts, and the largest batch beside another client's puts, on three peers.
// Usage: npm run bench:overload [-- contention|burst|batch ...]
import { fork } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from '@rangewave/client'
import { RangewaveLevel } from '@rangewave/client/level'
import { memoryMb, withCluster } from './support.js'

const WORKERS = 32
const RACE_MS = 8000
const KEYS = 100_000
const BATCH_BYTES = 64 * 2 ** 20

const numbered = (index) => String(index).padStart(6, '0')
const count = (counts, name) => (counts[name] = (counts[name] ?? 0) + 1)
const keyIn = ({ lo }, name) => Buffer.concat([Buffer.from(lo, 'hex'), Buffer.from(`\x01${name}`)])

/** What another process can be asked to do. Each job goes on for as long as `running` says. */
const JOBS = {
  async increment(db, running, { ranges, workers }) {
    const outcomes = {}
    const add = async (tx, key) => tx.put(key, String(Number((await tx.get(key)) ?? 0) + 1))
    const work = (tx) => Promise.all(ranges.map((range) => add(tx, keyIn(range, 'counter'))))
    const worker = async () => {
      while (running()) count(outcomes, await codeOf(db.transaction(work)))
    }
    await Promise.all(Array.from({ length: workers }, worker))
    return outcomes
  },

  async put(db, running, { range }) {
    const outcomes = {}
    let slowestMs = 0
    for (; running(); await sleep(20)) {
      const startMs = performance.now()
      count(outcomes, await codeOf(db.put(keyIn(range, 'bystander'), 'x')))
      slowestMs = Math.max(slowestMs, Math.round(performance.now() - startMs))
    }
    return { ...outcomes, slowestMs }
  },
}

function codeOf(call) {
  return call.then(() => 'ok').catch(({ code }) => code)
}

/** Runs a job in each of `processes` clients while `action` lasts. */
async function beside(cluster, processes, job, action) {
  const order = JSON.stringify({ peers: cluster.addresses, ...job })
  const children = Array.from({ length: processes }, () => fork(process.argv[1], ['--job', order]))
  const tell = (word) => Promise.all(children.map((child) => (child.send(word), once(child, 'message'))))
  try {
    await Promise.all(children.map((child) => once(child, 'message')))
    await tell('start')
    const startMs = performance.now()
    await action()
    const results = (await tell('stop')).map(([result]) => result)
    return { results, seconds: (performance.now() - startMs) / 1000 }
  } finally {
    for (const child of children) child.kill()
  }
}

async function serveJob({ peers, name, ...input }) {
  const db = await connect({ peers })
  let running = true
  process.once('disconnect', () => process.exit())
  process.send('ready')
  await once(process, 'message')
  process.once('message', () => (running = false))
  process.send('started')
  process.send(await JOBS[name](db, () => running, input))
}

const BENCHMARKS = {
  async contention({ cluster }, ranges) {
    const race = async (processes, workers) => {
      const job = { name: 'increment', ranges: [ranges[0], ranges[2]], workers: workers / processes }
      const { results, seconds } = await beside(cluster, processes, job, () => sleep(RACE_MS))
      const total = (wanted) =>
        results.flatMap(Object.entries).reduce((sum, [code, times]) => sum + (wanted(code) ? times : 0), 0)
      return { perSecond: Math.round(total((code) => code === 'ok') / seconds), failed: total((code) => code !== 'ok') }
    }
    // The first race only warms the peers up.
    await race(1, 1)
    for (const [processes, workers] of [
      [1, 1],
      [1, WORKERS],
      [4, WORKERS],
      [1, 1],
    ]) {
      console.log(
        `two keys in two ranges, ${workers} workers in ${processes} processes:`,
        await race(processes, workers),
      )
    }
  },

  async burst({ cluster, db }) {
    const level = new RangewaveLevel({ peers: cluster.addresses, valueEncoding: 'view' })
    await level.open()
    for (const [name, target] of Object.entries({ client: db, level })) {
      const outcomes = {}
      const put = (_, index) => codeOf(target.put(`${name}/${numbered(index)}`, Buffer.alloc(100)))
      for (const code of await Promise.all(Array.from({ length: KEYS }, put))) count(outcomes, code)
      console.log(`${KEYS} puts at once through the ${name}:`, outcomes, {
        stored: await db.count({ prefix: `${name}/` }),
      })
    }
    await level.close()
  },

  async batch({ cluster, db }, [range]) {
    const elections = () => cluster.peers.flatMap(({ log }) => log.match(/became primary/g) ?? []).length
    const before = elections()
    const batch = Array.from({ length: KEYS }, (_, index) => {
      const key = keyIn(range, `batch/${numbered(index)}`)
      return { type: 'put', key, value: randomBytes(Math.floor(BATCH_BYTES / KEYS) - key.length) }
    })
    const figures = {}
    const { results } = await beside(cluster, 1, { name: 'put', range }, async () => {
      const startMs = performance.now()
      await db.batch(batch)
      figures.committedMs = Math.round(performance.now() - startMs)
      figures.rows = await db.count({ prefix: keyIn(range, 'batch/'), timeout: 60_000 })
      figures.readableMs = Math.round(performance.now() - startMs)
    })
    const peakMb = cluster.peers.map((peer) => memoryMb(peer, 'VmHWM'))
    console.log(`${KEYS} keys and 64 MiB in one range:`, { ...figures, elections: elections() - before, peakMb })
    console.log("another client's puts to that range meanwhile:", ...results)
  },
}

async function threeRanges(db) {
  for (; ; await sleep(300)) {
    const { ranges, cluster } = await db.status()
    if (ranges.length === 3 && cluster.tolerates === 1) return ranges
  }
}

const names = process.argv.slice(2)
if (names[0] === '--job') await serveJob(JSON.parse(names[1]))
else {
  for (const name of names.length > 0 ? names : Object.keys(BENCHMARKS)) {
    await withCluster({ size: 3, args: ['--policy', 'off'] }, async (running) =>
      BENCHMARKS[name](running, await threeRanges(running.db)),
    )
  }
}
