import type { MiddlewareHandler } from 'hono'
import { Gate } from '../core/gate.js'

/** Refuses a request while `countMax` others are past this point. */
export function atMost(countMax: number, what: string): MiddlewareHandler {
  const gate = new Gate(countMax, `HTTP ${what}`)
  return (_, next) => gate.pass(next)
}
