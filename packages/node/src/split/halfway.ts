import { type Amounts, cutSlice, type Key, midpoint, readProfile, sum } from '@rangewave/protocol'
import type { Primary } from '../replica/primary.js'

/** Below this many keys a second, a range is split by its bytes alone. */
const SPLIT_LOAD_MIN = 10

/** The boundary that halves a range's load and bytes, or failing that, its stretch of the key space. */
export async function halfway({ replica, state }: Primary): Promise<Key | undefined> {
  const { rate } = replica.load
  const profile = await readProfile(replica.range, replica.load.points())
  const busy = rate >= SPLIT_LOAD_MIN
  const share = ({ load, bytes }: Amounts): number => bytes / Math.max(1, state.bytes) + (busy ? load / rate : 0)
  const total = sum(profile.map(share))
  const goal = cutSlice(profile, 'right', total / 2, share)?.boundary
  return goal !== undefined && goal > state.lo && goal < state.hi ? goal : midpoint(state)
}
