import { type RangeStatus, type Status, STATUS } from '@rangewave/protocol'
import type { Call } from '../rpc/call.js'
import type { Router } from '../rpc/router.js'

/** What `rangewave status --json` prints. */
export interface ClusterStatus extends Omit<Status, 'ranges'> {
  ranges: (Omit<RangeStatus, 'hi' | 'primary'> & { hi: string | null; primary: string | null })[]
}

export async function fetchStatus(router: Router, call: Call): Promise<ClusterStatus> {
  const status = structuredClone(await router.toAny(STATUS, {}, { ...call, patient: true }))
  const ranges = status.ranges.map(({ id, lo, hi, primary, ...rest }) => {
    return { id, lo, hi: hi ?? null, primary: primary ?? null, ...rest }
  })
  const { cluster, peers, balance, warnings, copying } = status
  return { cluster, peers, ranges, balance, warnings, ...(copying && { copying }) }
}
