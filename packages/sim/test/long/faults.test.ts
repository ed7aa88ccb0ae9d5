import { expect, test } from 'vitest'
import { runFaults, type WorkloadName, WORKLOADS } from '@rangewave/sim'

const seeds = (count: number) => Array.from({ length: count }, (_, index) => index + 1)

test.each(seeds(4))('registers, seed %i', async (seed) => {
  const { violations, operations } = await runFaults(seed, { workload: 'registers' })
  expect(violations).toEqual([])
  expect(operations).toBeGreaterThan(0)
})

const others = Object.keys(WORKLOADS).filter((name) => name !== 'registers') as WorkloadName[]

test.each(others.flatMap((workload) => seeds(1).map((seed) => [workload, seed] as const)))(
  '%s, seed %i',
  async (workload, seed) => expect((await runFaults(seed, { workload })).violations).toEqual([]),
)

test('a seed replays exactly', async () => {
  const traceOf = async (seed: number) => {
    const lines: string[] = []
    await runFaults(seed, { trace: (atMs, { machine, message }) => lines.push(`${atMs} ${machine.name} ${message}`) })
    return lines
  }
  const first = await traceOf(7)
  expect(await traceOf(7)).toEqual(first)
  expect(await traceOf(8)).not.toEqual(first)
})
