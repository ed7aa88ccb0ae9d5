import type { Transaction } from '@rangewave/client'
import { pick } from '@rangewave/protocol'
import { Tally } from './tally.js'
import type { WorkloadContext, Workload } from './workload.js'

/**
 * Each ward has two doctors, and one may go off call only while the other is on. Two who go at once write
 * different keys, so only the check of what they read keeps a ward from being left with nobody.
 */
export function writeSkew({ random }: WorkloadContext): Workload {
  const wards = Array.from({ length: 2 + Math.floor(random() * 4) }, (_, ward) => [`skew/a/${ward}`, `skew/b/${ward}`])
  const keys = wards.flat()
  const tally = new Tally(random)

  async function changeShift(tx: Transaction, doctors: string[]): Promise<string[]> {
    const states = await Promise.all(doctors.map((key) => tx.get(key)))
    const off = doctors.filter((_, index) => states[index] !== 'on')
    const leaver = pick(random, doctors) ?? ''
    for (const key of off) tx.put(key, 'on')
    if (off.length === 0 && random() < 0.5) tx.del(leaver)
    else if (off.length === 0) tx.put(leaver, 'off')
    return off.length === doctors.length ? [`${off.join(' and ')} were both off call`] : []
  }

  return {
    keys,
    setUp: (db) => db.putMany(keys.map((key) => ({ key, value: 'on' }))),
    step: (db) =>
      tally.burst(db, keys, async (up) => {
        const doctors = pick(
          random,
          wards.filter((ward) => ward.every((key) => up.includes(key))),
        )
        return doctors !== undefined && tally.check((call) => db.transaction((tx) => changeShift(tx, doctors), call))
      }),
    async verify(db) {
      for (const doctors of wards) tally.report(await db.transaction((tx) => changeShift(tx, doctors)))
      return tally.violations
    },
    succeeded: () => tally.succeeded,
  }
}
