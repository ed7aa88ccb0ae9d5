import { END, type Key, type Span } from '@rangewave/protocol'
import type { Condition } from './key-model.js'

export interface Moment {
  /** Decides what came first. Times can tie, and real ones can fall. */
  order: number
  atMs: number
}

/** `failed` certainly did not happen. `unknown` may have, or may yet, and is also the outcome of a call under way. */
export type CallOutcome = 'ok' | 'conditionFailed' | 'failed' | 'unknown'

interface Timed {
  start: Moment
  end?: Moment
  outcome: CallOutcome
}

/** Without a value, the key was absent. */
export interface ReadCall extends Timed {
  type: 'get'
  key: Key
  stale: boolean
  value?: string
  version?: number
}

export interface WriteCall extends Timed {
  type: 'put' | 'del'
  key: Key
  condition: Condition
  /** A put's value, which no other put of the key has. */
  value?: string
  version?: number
}

export interface ScanRow {
  key: Key
  value: string
  version?: number
}

/** Its outcome is `ok` only if it ran to its end. */
export interface ScanCall extends Timed {
  type: 'scan'
  span: Span
  reverse: boolean
  limit?: number
  rows: ScanRow[]
}

export type RecordedCall = ReadCall | WriteCall | ScanCall

/** What a get, or a scan that covered the key, found of one key. */
export interface Observation {
  call: ReadCall | ScanCall
  value?: string
  version?: number
}

/** When a call had certainly returned what it recorded. */
export function endOrder(call: RecordedCall): number {
  return call.end?.order ?? Number.MAX_SAFE_INTEGER
}

export function mayHaveHappened({ outcome }: RecordedCall): boolean {
  return outcome === 'ok' || outcome === 'unknown'
}

export function describeCall(call: RecordedCall): string {
  const { start, end } = call
  const at = ({ order, atMs }: Moment): string => `#${order} ${atMs.toFixed(1)} ms`
  return `${describeRequest(call)}: ${call.outcome} [${at(start)} to ${end ? at(end) : 'no end'}]`
}

export function describeObservation({ call, value, version }: Observation): string {
  return `${describeValue(value, version)} from ${describeCall(call)}`
}

function describeRequest(call: RecordedCall): string {
  if (call.type === 'get') return call.stale ? 'stale get' : 'get'
  if (call.type === 'scan') {
    const { lo, hi } = call.span
    return `${call.reverse ? 'reverse ' : ''}scan of ${JSON.stringify(lo)} to ${hi === END ? 'the end' : JSON.stringify(hi)}`
  }
  const { ifVersion, ifAbsent } = call.condition
  const write = call.type === 'put' ? `put ${describeValue(call.value, call.version)}` : 'del'
  return write + (ifVersion === undefined ? '' : ` if v${ifVersion}`) + (ifAbsent ? ' if absent' : '')
}

function describeValue(value: string | undefined, version: number | undefined): string {
  if (value === undefined) return 'absent'
  return JSON.stringify(value.slice(0, 40)) + (version === undefined ? '' : ` v${version}`)
}
