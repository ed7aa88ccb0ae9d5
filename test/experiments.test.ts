import { LocalCluster } from '@rangewave/cli'
import { expect, test } from 'vitest'
import { ask, failure, rangewave } from './command.js'

test('bench runs every workload, keeps to its own prefix, and cleans up', async () => {
  const cluster = new LocalCluster()
  try {
    const peer = await cluster.add()
    await ask(peer, ['put', 'mine/key', 'kept'])
    const small = ['bench', '--records', '300', '--seconds', '0.1', '--concurrency', '4', '--json']
    expect(await ask(peer, [...small, '--prefix', 'mine/'])).toMatchObject(failure(2, /--prefix of its own/))
    const { results } = JSON.parse((await ask(peer, small)).out)
    expect(results.map(({ workload }: { workload: string }) => workload)).toEqual([...'abcdef', 'hot'])
    for (const { operations, errors, p50Ms, p99Ms, maxMs } of results) {
      expect([operations > 0, errors, p50Ms > 0, p50Ms <= p99Ms, p99Ms <= maxMs]).toEqual([true, 0, true, true, true])
    }
    expect((await ask(peer, ['range'])).out).toBe('mine/key\tkept\n')
  } finally {
    await cluster.close()
  }
})

test('sim faults reports what a seed reached, and refuses an unknown workload', async () => {
  const { code, out } = await rangewave(['sim', 'faults', '--seed', '3', '--workload', 'registers', '--json'])
  expect([code, JSON.parse(out)]).toMatchObject([0, { seeds: 1, failures: [], paths: { 'workload: registers': 1 } }])
  expect(await rangewave(['sim', 'faults', '--workload', 'none'])).toMatchObject(failure(2, /one of registers/))
})
