// Memory, restart time, idle CPU, disk and the command's start.
// Usage: npm run bench:resources -- [scale] [idle] [disk] [command]
import { spawnSync } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'
import { COMMAND_PATH } from '@rangewave/cli'
import { awaitStillness, cpuSeconds, diskMb, memoryMb, PREFIX, timedMs, withCluster } from './support.js'

/** By the number of keys. The large store gets long enough for its compactions to count. */
const SCALE_SECONDS = { 200_000: 30, 2_000_000: 120 }
const IDLE_S = 30
const COMMAND_RUNS = 200
const NO_BALANCING = ['--policy', 'off']

const parts = {
  async scale() {
    for (const records of [200_000, 2_000_000]) {
      await withCluster({ size: 3, records }, async ({ cluster, db, run }) => {
        await awaitStillness({ cluster, db })
        const perSecond = {}
        for (const mix of ['put', 'get']) {
          await run(mix, { durationMs: 3000, inFlight: 64 })
          const measured = await run(mix, { durationMs: SCALE_SECONDS[records] * 1000, inFlight: 64 })
          if (measured.errors > 0) throw new Error(`${mix}: ${measured.errors} errors`)
          perSecond[mix] = Math.round(measured.perSecond)
        }
        const most = (field) => Math.max(...cluster.peers.map((peer) => memoryMb(peer, field)))
        const memory = { peakMb: most('VmHWM'), nowMb: most('VmRSS'), anonymousMb: most('RssAnon') }
        await cluster.peers[0].kill()
        const restartMs = await timedMs(() => cluster.peers[0].start())
        console.log(`${records} keys, all on each of 3 peers:`, {
          perSecond,
          ...memory,
          restartMs,
        })
      })
    }
  },

  async idle() {
    await withCluster({ size: 3, records: 10_000 }, async ({ cluster }) => {
      await sleep(IDLE_S * 1000)
      const before = cluster.peers.map(cpuSeconds)
      await sleep(IDLE_S * 1000)
      const shares = cluster.peers.map((peer, index) => (100 * (cpuSeconds(peer) - before[index])) / IDLE_S)
      console.log(`% of a core that each of 3 idle peers uses: ${shares.map((share) => share.toFixed(1)).join(', ')}`)
    })
  },

  async disk() {
    await withCluster(
      { size: 1, records: 400_000, args: ['--replicas', '1', ...NO_BALANCING] },
      async ({ cluster, db }) => {
        const report = async (when) => {
          await sleep(6000)
          await awaitStillness({ cluster, db })
          console.log(`MB on each peer's disk ${when}: ${cluster.peers.map(diskMb).join(', ')}`)
        }
        await report('after loading 400,000 rows')
        await cluster.add()
        await report('after half has moved to a second peer')
        await db.deleteRange({ prefix: PREFIX })
        await report('after deleting every row')
      },
    )
  },

  async command() {
    await withCluster({ size: 3, records: 1000 }, async ({ cluster, db }) => {
      await db.put('k', 'v')
      const timesMs = []
      let failures = 0
      for (let run = 0; run < COMMAND_RUNS; run++) {
        const get = () => spawnSync(process.execPath, [COMMAND_PATH, 'get', 'k', '--peer', cluster.addresses[run % 3]])
        timesMs.push(await timedMs(() => String(get().stdout) === 'v' || failures++))
      }
      timesMs.sort((a, b) => a - b)
      console.log(`${COMMAND_RUNS} runs of rangewave get:`, {
        medianMs: timesMs[COMMAND_RUNS / 2],
        maxMs: timesMs.at(-1),
        failures,
      })
    })
  },
}

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts)
for (const name of names) await parts[name]()
