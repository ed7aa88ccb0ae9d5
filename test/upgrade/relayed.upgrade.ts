import { join } from 'node:path'
import { LocalCluster } from '@rangewave/cli'
import { expect, onTestFinished, test } from 'vitest'
import { buildRelease } from '../releases/build-release.js'
import { CURRENT } from '../releases/build.js'
import { RELEASES } from '../releases/releases.js'
import { clusterForTest } from './released-cluster.js'

test.for(RELEASES)('a client of $version works with peers that it cannot dial', async (release) => {
  const cluster = new LocalCluster({ args: ['--policy', 'off'] })
  onTestFinished(() => cluster.close())
  const gateway = await cluster.add({ args: ['--listen', '/ip4/127.0.0.1/tcp/0/ws,127.0.0.1:0'] })
  const { connect } = await buildRelease(release).library()
  const db = await connect({ peers: [gateway.address], timeout: 45_000 })
  onTestFinished(() => db.close())
  const keys = Array.from({ length: 200 }, (_, index) => `key/${1000 + index}`)
  for (const key of keys) await db.put(key, 'first')
  await cluster.add({ args: ['--relayed'] })
  await cluster.add({ args: ['--listen', '/ip4/127.0.0.1/tcp/0/ws'] })

  for (const key of keys) await db.put(key, 'second')
  const values = []
  for await (const { value } of db.range()) values.push(value)
  expect(values).toEqual(keys.map(() => 'second'))
  const { ranges } = await db.status()
  expect(new Set(ranges.filter(({ keys }) => keys > 0).map(({ primary }) => primary)).size).toBe(3)
})

test.for(RELEASES)('a peer that those of $version could not dial does not join them', async (release) => {
  const released = buildRelease(release)
  const cluster = await clusterForTest(released)
  const { address } = await cluster.add(released)
  for (const args of [['--relayed'], ['--listen', '/ip4/127.0.0.1/tcp/0/ws']]) {
    const data = join(cluster.folder, args[0]!)
    const { code, err } = await CURRENT.run(['start', '--data', data, '--join', address, ...args], cluster.env)
    expect([code, err]).toEqual([2, expect.stringContaining('upgrade them all first')])
  }
})
