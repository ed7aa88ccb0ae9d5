import { expect } from 'vitest'
import { contract, sleep } from './adapters.js'

contract('Clock', (clause) => {
  clause('tells a Unix time that never falls', async ({ clock }) => {
    const times = []
    for (let turn = 0; turn < 20; turn++) times.push(clock.now(), (await sleep(clock, turn % 2), clock.now()))
    expect(times).toEqual(times.toSorted((a, b) => a - b))
    expect(times[0]).toBeGreaterThan(Date.UTC(2020, 0))
  })

  clause('fires no timer early', async ({ clock }) => {
    for (const delayMs of [0, 0.5, 1, 1.9, 2, 3, 5, 20]) {
      const dueMs = clock.now() + delayMs
      await sleep(clock, delayMs)
      expect(clock.now()).toBeGreaterThan(dueMs - 0.001)
    }
  })

  clause('does not fire a cancelled timer, or one that is a year away', async ({ clock }) => {
    const fired: string[] = []
    clock.after(1, () => fired.push('cancelled'))()
    const cancel = clock.after(365 * 86_400_000, () => fired.push('far'))
    clock.after(2, () => fired.push('due'))
    await sleep(clock, 20)
    cancel()
    expect(fired).toEqual(['due'])
  })

  clause('runs `soon` in order, after the promises at hand', async ({ clock }) => {
    const order: string[] = []
    clock.soon(() => order.push('first'))
    clock.soon(() => order.push('second'))
    void Promise.resolve().then(() => order.push('promise'))
    await new Promise<void>((resolve) => clock.soon(resolve))
    expect(order).toEqual(['promise', 'first', 'second'])
  })
})
