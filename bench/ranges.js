// A store cut into many ranges: an idle peer's CPU, the calls that visit every range, and a backup's hold on writes.
// Usage: npm run bench:ranges -- [RANGES]
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { COMMAND_PATH } from '@rangewave/cli'
import { connectAdmin } from '@rangewave/client'
import { awaitStillness, cpuSeconds, during, PREFIX, printTable, timedMs, withCluster } from './support.js'

const RANGE_MB = 0.125
/** Splits leave a range about three quarters full. */
const RECORDS_PER_RANGE = 870
const IDLE_S = 20

const records = Number(process.argv[2] ?? 300) * RECORDS_PER_RANGE
await withCluster({ size: 3, records, args: ['--range-mb', String(RANGE_MB)] }, async ({ cluster, db, run }) => {
  await awaitStillness({ cluster, db })
  async function idleAfter(seconds) {
    await sleep(seconds * 1000)
    const before = cluster.peers.map(cpuSeconds)
    await sleep(IDLE_S * 1000)
    const percentOf = (peer, index) => (100 * (cpuSeconds(peer) - before[index])) / IDLE_S
    return cluster.peers.map((peer, index) => `${percentOf(peer, index).toFixed(1)}%`).join(', ')
  }
  const rows = [[`An idle peer, of a core, ${IDLE_S} s after the import has settled`, await idleAfter(IDLE_S)]]
  // By then the import's retry records have expired, and the links are checked seldom.
  rows.push(['The same, two minutes later', await idleAfter(120 - IDLE_S)])

  const { ranges } = await db.status()
  const admin = await connectAdmin({ peers: cluster.addresses })
  const steps = ranges.map(({ lo }) => ({ type: 'put', key: Buffer.from(`${lo}21`, 'hex'), value: 'v' }))
  const calls = {
    '`status`': () => db.status(),
    '`count`': () => db.count({ prefix: PREFIX }),
    '`check`': () => admin.check().then(({ faults }) => faults.forEach((fault) => console.error(fault))),
    'A batch with a key in every range': () => db.batch(steps),
  }
  for (const [name, call] of Object.entries(calls)) rows.push([name, `${await timedMs(call)} ms`])
  await admin.close()

  async function backup() {
    const args = [COMMAND_PATH, 'backup', join(cluster.folder, 'backup'), '--peer', cluster.addresses[0]]
    const [code] = await once(spawn(process.execPath, args, { stdio: 'ignore' }), 'exit')
    if (code !== 0) throw new Error(`the backup ended with exit code ${code}`)
  }
  await run('put', { durationMs: 3000, inFlight: 8, rate: 300 })
  const puts = await during(backup, run, 'put', { inFlight: 64, rate: 300 })
  rows.push(['The slowest put during a backup', `${puts.maxMs.toFixed(0)} ms, ${puts.errors} errors`])

  await cluster.peers[0].kill()
  const writeAll = () => Promise.all(steps.map(({ key, value }) => db.put(key, value)))
  rows.push(['From a `kill -9` until every range has taken a write', `${await timedMs(writeAll)} ms`])
  printTable([`${ranges.length} ranges, each on all of 3 peers`, 'Result'], rows)
})
