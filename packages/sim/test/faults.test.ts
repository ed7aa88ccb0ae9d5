import { expect, test } from 'vitest'
import { runFaults } from '@rangewave/sim'

// `npm run test:long` has more seeds, and every workload.
test.each(['registers', 'batches'] as const)('%s keeps its guarantees under faults', async (workload) => {
  const { violations, operations } = await runFaults(1, { workload })
  expect(violations).toEqual([])
  expect(operations).toBeGreaterThan(0)
})
