import type { Client, Lock } from '@rangewave/client'
import { pick } from '@rangewave/protocol'
import { Tally } from './tally.js'
import { STATED_DRIFT, type WorkloadContext, type Workload } from './workload.js'

/** Clients take turns at a few locks. No holder's signal is still open when the next gets the lock, and tokens rise. */
export function locks({ random, sleep }: WorkloadContext): Workload {
  const keys = Array.from({ length: 2 + Math.floor(random() * 6) }, (_, index) => `lock/${index}`)
  const holders = new Map<string, Lock>()
  const tally = new Tally(random)

  function note(key: string, lock: Lock): void {
    const before = holders.get(key)
    holders.set(key, lock)
    if (!before) return
    if (!before.signal.aborted) tally.report([`${key} went to token ${lock.token} while ${before.token} held it`])
    if (lock.token <= before.token) tally.report([`${key} went from token ${before.token} to ${lock.token}`])
  }

  async function step(db: Client): Promise<void> {
    const key = pick(random, keys) ?? ''
    const ttl = 200 + 6000 * random() ** 2
    const outcome = await tally.attempt((call) => db.lock(key, { ...call, ttl }))
    if (typeof outcome !== 'object') return
    const lock = outcome.result
    note(key, lock)
    // A few hold on through several faults.
    const pauses = random() < 0.1 ? 60 * random() : 1
    for (let count = 0; count < pauses && !lock.signal.aborted; count++) await sleep(100 * random())
    await lock.release()
  }

  async function verify(db: Client): Promise<string[]> {
    for (const key of keys) {
      const lock = await db.lock(key, { timeout: 60_000 })
      note(key, lock)
      await lock.release()
    }
    return tally.violations
  }

  return { keys, drift: STATED_DRIFT, step, verify, succeeded: () => tally.succeeded }
}
