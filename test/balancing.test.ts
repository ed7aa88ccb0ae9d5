import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { LocalCluster } from '@rangewave/cli'
import { connect } from '@rangewave/client'
import { expect, test } from 'vitest'
import { ask, failure, rangewave } from './command.js'

const KEYS = Array.from({ length: 20_000 }, (_, index) => `key/${String(index).padStart(6, '0')}`)
const PADDING = 'v'.repeat(200)
const WRITERS = 4

test('eight peers serve through NIX and MIG, and lose nothing to a kill -9 of all in mid-move', async () => {
  const cluster = await LocalCluster.start(8, { args: ['--policy', 'nixmig'] })
  const db = await connect({ peers: cluster.addresses, timeout: 60_000 })
  try {
    await db.putMany(KEYS.map((key) => ({ key, value: `0 ${PADDING}` })))
    const acknowledged = KEYS.map(() => 0)
    const attempted = KEYS.map(() => 0)
    const errors: unknown[] = []
    let hotFrom = 9000
    let killed = false
    const hot = () => hotFrom + Math.floor(Math.random() * 1000)

    const write = async (writer: number) => {
      const at = Math.floor(hot() / WRITERS) * WRITERS + writer
      const count = ++attempted[at]!
      await db.put(KEYS[at]!, `${count} ${PADDING}`)
      acknowledged[at] = count
    }
    const read = async (at = hot(), least = acknowledged[at]!) => {
      expect(parseInt((await db.get(KEYS[at]!))!)).toBeGreaterThanOrEqual(least)
    }
    const scan = async (at = hot()) => {
      const found = []
      for await (const key of db.keys({ gte: KEYS[at]!, limit: 40 })) found.push(key)
      expect(found).toEqual(KEYS.slice(at, at + 40))
    }
    const steps = [...Array.from({ length: WRITERS }, (_, writer) => () => write(writer)), read, read, scan, scan]
    const traffic = steps.map(async (step) => {
      while (!killed) await step().catch((error: unknown) => killed || errors.push(error))
    })

    // The hot spot jumps now and then, until both kinds of move have been made and another is under way.
    for (let jumpedMs = performance.now(); errors.length === 0; await sleep(10)) {
      const { balance, ranges } = await db.status()
      if (balance.nix > 0 && balance.mig > 0 && ranges.some(({ moving }) => moving)) break
      if (performance.now() - jumpedMs < 10_000) continue
      hotFrom = (hotFrom + 7000) % 18_000
      jumpedMs = performance.now()
    }
    killed = true
    await Promise.all(cluster.peers.map((peer) => peer.kill()))
    await db.close()
    await Promise.all(traffic)
    expect(errors).toEqual([])

    await Promise.all(cluster.peers.map((peer) => peer.start()))
    const after = await connect({ peers: cluster.addresses, timeout: 60_000 })
    const rows = []
    for await (const row of after.range()) rows.push(row)
    await after.close()
    expect(rows.map(({ key }) => key)).toEqual(KEYS)
    const wrong = rows.filter(
      ({ value }, at) => parseInt(value) < acknowledged[at]! || parseInt(value) > attempted[at]!,
    )
    expect([wrong, acknowledged.some((count) => count > 0)]).toEqual([[], true])
    const check = await ask(cluster.peers[0]!, ['check', '--json'])
    expect(JSON.parse(check.out)).toMatchObject({ ok: true, faults: [], keys: KEYS.length })
  } finally {
    await db.close()
    await cluster.close()
  }
})

test('sim balance prints a table, writes plots and JSON, and refuses what it cannot run', async () => {
  const scratch = new LocalCluster()
  try {
    const out = join(scratch.folder, 'run')
    const small = ['sim', 'balance', '--peers', '12', '--limit', '20', '--workload', 'zipf']
    const run = await rangewave([...small, '--policy', 'auto,off', '--out', out])
    expect(run.out).toMatch(/^POLICY .*KEYS MOVED.*\nauto .*\noff +0 of 1 +20 /)
    expect(readFileSync(`${out}.svg`, 'utf8').match(/<polyline/g)).toHaveLength(8)
    expect(JSON.parse(readFileSync(`${out}.json`, 'utf8')).outcomes[0].runs[0].keysMoved).toBeGreaterThan(0)
    expect(await rangewave([...small, '--policy', 'best'])).toMatchObject(failure(2, /one of auto/))
  } finally {
    await scratch.close()
  }
})
