// How fast a join, a leave and a repair move copies, and what clients see meanwhile.
// Usage: npm run bench:copies -- [RECORDS]
import { setTimeout as sleep } from 'node:timers/promises'
import { storedBy } from '@rangewave/cli'
import { connectAdmin } from '@rangewave/client'
import { awaitStillness, during, megabytes, memoryMb, printTable, withCluster } from './support.js'

const records = Number(process.argv[2] ?? 1_000_000)
const REPAIR_AFTER_S = 5
const LOOK_MS = 500
/** Evening is over once no copy has been under way for this long. */
const QUIET_MS = 4000

const setup = { size: 3, records, valueBytes: 1000, inKeyOrder: true, args: ['--repair-after', String(REPAIR_AFTER_S)] }
await withCluster(setup, async ({ cluster, db, run }) => {
  const rows = []
  const bytesOn = (status, { id }) => storedBy(status)[status.peers.findIndex((peer) => peer.id === id)] ?? 0

  /** Until `isDone`, and no copy is under way. Gives when that became so. */
  async function awaitCopies(isDone) {
    for (let sinceMs; ; await sleep(LOOK_MS)) {
      const status = await db.status()
      sinceMs = isDone(status) && !status.copying ? (sinceMs ?? performance.now()) : undefined
      if (performance.now() - sinceMs > QUIET_MS) return sinceMs
    }
  }

  /** `action` gives the bytes that were copied, and from when to when. */
  async function time(name, action) {
    let result
    const calls = await during(async () => (result = await action()), run, 'a', { inFlight: 64, rate: 300 })
    const seconds = (result.endMs - result.startMs) / 1000
    const peakMb = Math.max(...cluster.peers.filter(({ pid }) => pid).map((peer) => memoryMb(peer, 'RssAnon')))
    const speed = `${megabytes(result.bytes / seconds)}/s`
    const latency = `${calls.p99Ms.toFixed(0)} ms`
    rows.push([name, megabytes(result.bytes), `${seconds.toFixed(0)} s`, speed, latency, calls.errors, `${peakMb} MB`])
    console.error(rows.at(-1).join(', '))
  }

  async function join() {
    const startMs = performance.now()
    const joiner = await cluster.add({ readyTimeoutMs: 600_000 })
    const endMs = await awaitCopies((status) => bytesOn(status, joiner) > 0.5 * Math.max(...storedBy(status)))
    return { bytes: bytesOn(await db.status(), joiner), startMs, endMs }
  }

  await awaitStillness({ cluster, db })
  await run('a', { durationMs: 8000, inFlight: 8, rate: 300 })
  const usual = await run('a', { durationMs: 20_000, inFlight: 64, rate: 300 })
  rows.push(['Nothing is copied', '', '', '', `${usual.p99Ms.toFixed(0)} ms`, usual.errors, ''])
  await time('A fourth peer joins', join)

  await time('One of four leaves', async () => {
    const [leaver] = cluster.peers
    const [bytes, startMs] = [bytesOn(await db.status(), leaver), performance.now()]
    const admin = await connectAdmin({ peers: [leaver.address] })
    await admin.leave().finally(() => admin.close())
    const endMs = performance.now()
    await leaver.exited
    return { bytes, startMs, endMs }
  })

  await join()
  await time('One of four is lost', async () => {
    const lost = cluster.peers[1]
    const bytes = bytesOn(await db.status(), lost)
    await lost.kill()
    const startMs = performance.now() + 1000 * REPAIR_AFTER_S
    const endMs = await awaitCopies(({ ranges }) => ranges.every(({ replicas }) => !replicas.includes(lost.id)))
    return { bytes, startMs, endMs }
  })
  printTable(['Event', 'Copied', 'Took', 'Speed', 'p99', 'Errors', 'Largest peer'], rows)
})
