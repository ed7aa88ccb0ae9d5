import { expect, test } from 'vitest'
import { Tasks } from '@rangewave/protocol'
import { World } from '@rangewave/sim'

test('chores with different pauses wake on one beat, and keep their pace', async () => {
  const world = new World(1)
  const tasks = new Tasks(world.machine('a').boot(), 100, (error) => expect.fail(String(error)))
  const runs = new Map([300, 500, 1000].map((pauseMs) => [pauseMs, [] as number[]]))
  await world.run(async () => {
    for (const [pauseMs, times] of runs) tasks.repeat(pauseMs, tasks.signal, () => void times.push(world.nowMs))
    await world.sleep(100_000)
  })
  const phases = [...runs.values()].flatMap((times) => times.slice(1).map((atMs) => Math.round(atMs % 100)))
  expect(new Set(phases).size).toBe(1)
  for (const [pauseMs, times] of runs) expect((times.length * pauseMs) / 100_000).toBeCloseTo(1, 0.7)
})
