import type { MiddlewareHandler } from 'hono'
import { Limiter } from '../rpc/limiter.js'

/** Refuses a request while `countMax` others are past this point. */
export function atMost(countMax: number, what: string): MiddlewareHandler {
  const limiter = new Limiter(countMax, `HTTP ${what}`)
  return (_, next) => limiter.run(next)
}
