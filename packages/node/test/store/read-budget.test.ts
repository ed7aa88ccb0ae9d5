import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { ReadBudget } from '../../src/store/read-budget.js'

/** One key a turn. Gives how many were read on the event loop, and how long they held it. */
async function readKeys(budget: ReadBudget, count: number, costOf: (key: number) => number) {
  const held = { keys: 0, ms: 0 }
  for (let key = 0; key < count; key++) {
    if (budget.isSpent) budget.readElsewhere(1)
    else {
      budget.readOnLoop(costOf(key))
      held.keys++
      held.ms += costOf(key)
    }
    await nextTurn()
  }
  return held
}

test('reads from memory stay on the event loop, though the process pauses now and then', async () => {
  const held = await readKeys(new ReadBudget(), 5000, (key) => (key % 500 === 0 ? 30 : 0.02))
  expect(held.keys).toBe(5000)
})

test('reads from the disk leave the event loop, and come back once they are quick', async () => {
  const budget = new ReadBudget()
  const cold = await readKeys(budget, 2000, () => 8)
  expect(cold.ms).toBeLessThan(2000 * 0.2)
  const warm = await readKeys(budget, 2000, () => 0.02)
  expect(warm.keys).toBeGreaterThan(1900)
})

test('many quick reads do not hold up one turn', async () => {
  const budget = new ReadBudget()
  let keys = 0
  for (; !budget.isSpent; keys++) budget.readOnLoop(1 / 8)
  expect(keys).toBe(201)
  await nextTurn()
  expect(budget.isSpent).toBe(false)
})
