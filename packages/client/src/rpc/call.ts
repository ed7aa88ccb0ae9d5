import {
  type BatchSize,
  hasCode,
  LEVEL_2,
  type Ports,
  RangewaveError,
  REQUEST_MAX,
  type Tunables,
} from '@rangewave/protocol'

/** One call, through all its attempts. */
export interface Call {
  startMs: number
  deadlineMs: number
  signal?: AbortSignal | undefined
  /** Any replica may answer. */
  stale?: boolean | undefined
  /** For a call that changes something. It turns true once an attempt may have taken effect. */
  inDoubt?: boolean
  /** For work that takes long: one attempt may use all the time there is. */
  patient?: boolean
  /** A first attempt's wait for a reply, if not the usual one. */
  attemptMs?: number
  /** It is tried again only while it is in doubt. */
  failsFast?: boolean | undefined
  /** The caller named no timeout for it, so a large commit may take longer. */
  extensible?: boolean
}

const RESERVE_SHARE = 0.1
const RESERVE_MAX_MS = 2000

/** The slowest link on which a large request is taken to be still on its way: about 4 Mbit/s. */
const SLOW_LINK_BYTES_PER_MS = 512

/**
 * The end of a call's time, which is kept for a reply. A change that was sent later could well go unanswered, and that
 * would turn a sure failure into an unknown outcome.
 */
export function reserveMs({ startMs, deadlineMs }: Call): number {
  return Math.min((deadlineMs - startMs) * RESERVE_SHARE, RESERVE_MAX_MS)
}

/** The call, with more time if it may have more and its commit is larger than a request may be. */
export function extendedFor({ keys, bytes }: BatchSize, call: Call): Call {
  const shares = Math.max(1, keys / REQUEST_MAX.keys, bytes / REQUEST_MAX.bytes)
  const timeoutMs = (call.deadlineMs - call.startMs) * (call.extensible ? shares : 1)
  return { ...call, deadlineMs: call.startMs + Math.min(timeoutMs, 2 ** 31 - 1) }
}

/** For a request that is too large to send again lightly: how long its receiver may be silent. */
export function silenceMsFor(body: Uint8Array, attemptMs: number, { resendBytesMax }: Tunables): number | undefined {
  return body.length > resendBytesMax ? attemptMs + body.length / SLOW_LINK_BYTES_PER_MS : undefined
}

export function checkTimeLeft({ ports }: { ports: Ports }, { deadlineMs }: Call): void {
  if (ports.clock.now() >= deadlineMs) throw outOfTime()
}

/** For a call that peers of the first release would not know. */
export function checkUpgraded({ rpc }: { rpc: { clusterLevel: number } }, what: string): void {
  if (rpc.clusterLevel >= LEVEL_2) return
  throw new RangewaveError('REFUSED', `${what} needs every peer to be upgraded; see \`rangewave status\``)
}

export function closedError(): RangewaveError {
  return new RangewaveError('CLOSED', 'the client is closed')
}

/** Whether another try may succeed. */
export function isTransient(error: unknown): boolean {
  return hasCode(error, 'UNAVAILABLE', 'OUTCOME_UNKNOWN', 'OVERLOADED')
}

export function outOfTime(): RangewaveError {
  return new RangewaveError('UNAVAILABLE', 'time ran out before the commit, so nothing was changed; raise the timeout')
}

export function crowdedOut(): RangewaveError {
  return new RangewaveError(
    'OVERLOADED',
    'the call had too little time left after waiting, and was not sent; make fewer calls at once, or raise the timeout',
  )
}
