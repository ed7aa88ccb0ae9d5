import { ESTIMATE, Request } from '@rangewave/protocol'
import { expect, test } from 'vitest'
import { EvenCluster } from '../../src/balance/even-cluster.js'

// For 1,000: FULL_SIZE=1 npm run test:long -- long/estimates
const RANGES = process.env.FULL_SIZE ? 1000 : 200
const keyAt = (index: number) => `k${1_000_000 + index}`

test('among many ranges an estimate of over 10,000 keys is within 10%, in at most 30 messages', async () => {
  const tunables = {
    tickMs: 2000,
    maintenanceMs: 2000,
    gossipMs: 20_000,
    balanceMs: 20_000,
    peerInfoTtlMs: 600_000,
    linkRepairCapMs: 600_000,
    peerInfosSentMax: 4,
  }
  const keys = Array.from({ length: 50_000 }, (_, index) => keyAt(index))
  const cluster = new EvenCluster({ seed: 1, policy: 'off', peers: RANGES, keys, tunables })
  const { world } = cluster
  const below = (count: number) => Math.floor(world.random() * count)

  await world.run(async () => {
    await cluster.bootstrap()
    await world.sleep(40_000)
    // A fifth of the ranges grow threefold, and their weights must follow.
    const db = await cluster.client()
    const added = keys.slice(20_000, 30_000).flatMap((key) => [`${key}a`, `${key}b`])
    await db.putMany(added.map((key) => ({ key, value: '' })))
    const all = [...keys, ...added].sort()
    await world.sleep(40_000)

    let requests = 0
    world.network.settings.onFrame = (_from, _to, protocol, frame) => {
      const mayBe = protocol === 'data' && Buffer.from(frame).includes(`\x08${ESTIMATE.name}`)
      if (mayBe && Request.decode(frame).method === ESTIMATE.name) requests++
      return 0
    }
    const most = { error: 0, cold: 0, warm: 0 }
    const mean = { cold: 0, warm: 0 }
    for (let round = 0; round < 100; round++) {
      const count = 10_001 + below(all.length - 10_002)
      const from = below(all.length - count)
      const client = await cluster.client({}, [{ address: cluster.machines[below(RANGES)]!.address }])
      for (const state of ['cold', 'warm'] as const) {
        requests = 0
        const estimate = await client.estimate({ gte: all[from], lt: all[from + count] })
        most.error = Math.max(most.error, Math.abs(estimate.keys / count - 1))
        most[state] = Math.max(most[state], 2 * requests)
        mean[state] += (2 * requests) / 100
      }
      await client.close()
    }
    console.info('at most, with requests and replies as messages:', most, 'and on average:', mean)
    expect(most.error).toBeLessThan(0.1)
    expect(most.warm).toBeLessThanOrEqual(30)
    for (const [at, cut] of (await db.quantiles(4)).entries())
      expect(Math.abs(all.indexOf(cut) / all.length - (at + 1) / 4)).toBeLessThan(0.02)
  })
})
