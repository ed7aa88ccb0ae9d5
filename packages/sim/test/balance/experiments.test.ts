import { expect, it } from 'vitest'
import { gini } from '../../src/balance/statistics.js'
import { type LoadExperiment, runLoadExperiment, runStorageExperiment, STORAGE_WORKLOADS } from '../../src/index.js'

const SMALL: LoadExperiment = {
  ...{ workload: 'pulse', policy: 'auto', seed: 1, peers: 30, keys: 3000, load: 1300, threshold: 60 },
  ...{ width: 10, pulses: 1, theta: 1, window: 700, limit: 300, routed: 0.5 },
}

it('the Gini coefficient runs from equal shares to one having all', () => {
  expect([gini([3, 3, 3, 3]), gini([0, 1, 0, 0]), gini([0, 0])]).toEqual([0, 0.75, 0])
})

it("the paper's experiment counts what happens, and auto moves fewer keys than nixmig", async () => {
  const [auto, nixmig] = [await runLoadExperiment(SMALL), await runLoadExperiment({ ...SMALL, policy: 'nixmig' })]
  for (const { ending, timeline, counts, nix, mig, messages, maxOverMean } of [auto, nixmig]) {
    expect([ending, timeline[0]!.maxOverMean > 9, maxOverMean < 1.6]).toEqual(['balanced', true, true])
    expect(counts.transfers).toBeGreaterThanOrEqual(timeline === auto.timeline ? mig : nix + 2 * mig)
    expect(counts.locks + counts.probes).toBeGreaterThanOrEqual(timeline === auto.timeline ? 26 : nix + mig)
    expect(counts.all).toBeGreaterThan(2 * messages)
  }
  expect(auto.keysMoved).toBeLessThan(nixmig.keysMoved)
})

it('a run that cannot balance says so', async () => {
  expect(await runLoadExperiment({ ...SMALL, policy: 'off', limit: 5 })).toMatchObject({
    ending: 'limit',
    keysMoved: 0,
    overloaded: 4,
  })
})

it.each(STORAGE_WORKLOADS)('fibbing keeps sizes within 4.24 on %s', async (workload) => {
  const run = await runStorageExperiment({ workload, policy: 'fibbing', seed: 1, peers: 12, keys: 400 })
  expect([run.unsettled, run.keysMoved > 0]).toEqual([0, true])
  expect(run.ratioMax).toBeLessThanOrEqual(4.24)
})
