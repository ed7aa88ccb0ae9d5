import type { Client } from '@rangewave/client'
import { pick } from '@rangewave/protocol'
import { checkHistory } from '../checkers/check-history.js'
import { History } from '../checkers/history.js'
import { collect, randomTimeout } from './tally.js'
import type { WorkloadContext, Workload } from './workload.js'

/**
 * Each batch gives one value to all the keys of a group, which lie far apart. If no reader ever sees half a batch,
 * the group is one linearizable register, whichever of its keys is read and by whichever call.
 */
export function batches({ random, now }: WorkloadContext): Workload {
  const groups = Array.from({ length: 2 + Math.floor(random() * 5) }, (_, group) => `${group}`)
  const keysOf = (group: string): string[] => [...'abc'].map((member) => `batch/${member}/${group}`)
  const history = new History(now)
  let values = 0

  async function step(db: Client): Promise<void> {
    const group = pick(random, groups) ?? ''
    const keys = keysOf(group)
    const key = pick(random, keys) ?? ''
    const call = randomTimeout(random)
    const draw = random()
    if (draw < 0.35) {
      const value = `${++values}`
      await history.put(group, value, () =>
        db.batch(
          keys.map((each) => ({ type: 'put', key: each, value })),
          call,
        ),
      )
    } else if (draw < 0.4) {
      await history.del(group, () =>
        db.batch(
          keys.map((each) => ({ type: 'del', key: each })),
          call,
        ),
      )
    } else if (draw < 0.75) {
      await history.get(group, () => db.get(key, call))
    } else if (draw < 0.88) {
      await history.get(group, async () => (await collect(db.range({ prefix: key, ...call })))[0]?.value)
    } else {
      await history.get(group, async () => {
        const seen = await db.transaction((tx) => Promise.all(keys.map((each) => tx.get(each))), call)
        // No put wrote a mixture, so the checker refuses it.
        return new Set(seen).size === 1 ? seen[0] : seen.join('+')
      })
    }
  }

  async function verify(db: Client): Promise<string[]> {
    const reads = await Promise.all(
      groups.flatMap((group) => keysOf(group).map((key) => history.get(group, () => db.get(key)))),
    )
    return [...(reads.every(({ outcome }) => outcome === 'ok') ? [] : ['a last read failed']), ...checkHistory(history)]
  }

  return {
    keys: groups.flatMap(keysOf),
    step,
    verify,
    succeeded: () => history.calls.filter(({ outcome }) => outcome === 'ok').length,
  }
}
