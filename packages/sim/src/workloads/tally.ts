import type { CallOptions, Client } from '@rangewave/client'
import { hasCode, ignoreExpected, type Random } from '@rangewave/protocol'

const VIOLATIONS_MAX = 20
const TIMEOUT_MS = 3000
const PROBE_TIMEOUT_MS = 250
/** The share of steps that go ahead without a probe. */
const BLIND_SHARE = 0.03
const BURST_MAX = 6

/** Makes a workload's calls, and keeps its score. */
export class Tally {
  readonly violations: string[] = []
  succeeded = 0

  constructor(private readonly random: Random) {}

  /**
   * Finds which of the keys can be read just now, and runs `operation` with those a few times, until it gives false.
   * A transaction needs several ranges at once, and a worker that waited out a whole timeout for each one that is down
   * would do little else. Faults still meet the operations under way.
   */
  async burst(
    db: Client,
    keys: readonly string[],
    operation: (up: readonly string[]) => Promise<boolean>,
  ): Promise<void> {
    const probe = (key: string): Promise<string | undefined> =>
      db.get(key, { timeout: PROBE_TIMEOUT_MS }).then(() => key, ignoreExpected)
    const answered = this.random() < BLIND_SHARE ? keys : await Promise.all(keys.map(probe))
    const up = answered.filter((key) => key !== undefined)
    for (let count = 0; count < BURST_MAX; count++) if (!(await operation(up))) return
  }

  /** Some calls get so little time that they give up in mid-commit. `failed` means that it surely did not happen. */
  async attempt<T>(call: (options: CallOptions) => Promise<T>): Promise<{ result: T } | 'failed' | 'unknown'> {
    try {
      const result = await call(randomTimeout(this.random))
      this.succeeded++
      return { result }
    } catch (error) {
      ignoreExpected(error)
      if (hasCode(error, 'INVALID_ARGUMENT', 'TOO_LARGE')) this.report([error.message])
      return hasCode(error, 'OUTCOME_UNKNOWN') ? 'unknown' : 'failed'
    }
  }

  /** Reports the violations that a call gives, if it succeeds. Returns whether it did. */
  async check(call: (options: CallOptions) => Promise<string[]>): Promise<boolean> {
    const outcome = await this.attempt(call)
    if (typeof outcome === 'object') this.report(outcome.result)
    return typeof outcome === 'object'
  }

  report(violations: readonly string[]): void {
    this.violations.push(...violations.slice(0, VIOLATIONS_MAX - this.violations.length))
  }
}

export function randomTimeout(random: Random): CallOptions {
  return { timeout: random() < 0.15 ? 1 + random() * (TIMEOUT_MS / 10) : TIMEOUT_MS }
}

export async function collect<T>(items: AsyncIterable<T>): Promise<T[]> {
  const all: T[] = []
  for await (const item of items) all.push(item)
  return all
}
