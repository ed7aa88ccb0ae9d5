import { RangewaveError } from '@rangewave/protocol'
import type { MiddlewareHandler } from 'hono'

/** Refuses a request while `countMax` others are past this point. */
export function atMost(countMax: number, what: string): MiddlewareHandler {
  let count = 0
  return async (_, next) => {
    if (count >= countMax) throw new RangewaveError('OVERLOADED', `the peer has too many HTTP ${what}; try again`)
    count++
    await next().finally(() => count--)
  }
}
