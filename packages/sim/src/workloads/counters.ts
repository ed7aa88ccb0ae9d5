import type { Client } from '@rangewave/client'
import { pick } from '@rangewave/protocol'
import { Tally } from './tally.js'
import type { WorkloadContext, Workload } from './workload.js'

/**
 * Counters, raised by `increment` and now and then by a transaction across two of them. Each ends at the sum of what was
 * acknowledged, plus at most what had an unknown outcome, and no value is given twice.
 */
export function counters({ random }: WorkloadContext): Workload {
  const all = Array.from({ length: 2 + Math.floor(random() * 6) }, (_, index) => ({
    key: `counter/${index}`,
    acknowledged: 0,
    /** With the calls that are under way. */
    unknown: 0,
    values: new Set<number>(),
  }))
  type Counter = (typeof all)[number]
  const tally = new Tally(random)

  async function add(
    some: Counter[],
    by: number,
    call: Parameters<typeof tally.attempt<number[]>>[0],
  ): Promise<boolean> {
    const floors = some.map(({ acknowledged }) => acknowledged + by)
    for (const counter of some) counter.unknown += by
    const outcome = await tally.attempt(call)
    if (outcome !== 'unknown') for (const counter of some) counter.unknown -= by
    if (typeof outcome !== 'object') return false
    some.forEach((counter, index) => {
      const [value = NaN, floor = 0] = [outcome.result[index], floors[index]]
      counter.acknowledged += by
      if (counter.values.has(value)) tally.report([`${counter.key} was raised to ${value} twice`])
      counter.values.add(value)
      check(counter, value, floor)
    })
    return true
  }

  function check({ key, acknowledged, unknown }: Counter, value: number, floor: number): void {
    const most = acknowledged + unknown
    if (!(value >= floor && value <= most)) tally.report([`${key} is ${value}, and must be from ${floor} to ${most}`])
  }

  function raise(db: Client, up: readonly string[]): Promise<boolean> {
    const able = all.filter(({ key }) => up.includes(key))
    const [one, other, by] = [pick(random, able), pick(random, able), 1 + Math.floor(random() * 3)]
    if (!one || !other) return Promise.resolve(false)
    if (random() < 0.85 || one === other)
      return add([one], by, async (call) => [(await db.increment(one.key, by, call)).value])
    return add([one, other], by, (call) =>
      db.transaction(
        (tx) =>
          Promise.all(
            [one, other].map(async ({ key }) => {
              const value = Number((await tx.get(key)) ?? 0) + by
              tx.put(key, String(value))
              return value
            }),
          ),
        call,
      ),
    )
  }

  const keys = all.map(({ key }) => key)
  return {
    keys,
    step: (db) => tally.burst(db, keys, (up) => raise(db, up)),
    async verify(db) {
      for (const counter of all) check(counter, Number((await db.get(counter.key)) ?? 0), counter.acknowledged)
      return tally.violations
    },
    succeeded: () => tally.succeeded,
  }
}
