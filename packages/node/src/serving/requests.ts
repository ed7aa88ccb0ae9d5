import {
  FORGOTTEN,
  type Infer,
  invalid,
  isByteString,
  type Key,
  LEVEL_2,
  mapExpiry,
  MOVED,
  type Mutation,
  type Pair,
  type Position,
  RangewaveError,
  type Result,
  rowExpires,
  rowValue,
  SLOTS_MAX,
  type Span,
  type Ticket,
  TTL_MS_MAX,
  type WRITE,
} from '@rangewave/protocol'
import type { ReplicaView, Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'

const CLIENT_ID_LENGTH_MAX = 64

/** The keys from a request's position to its end. */
export function spanAhead({ end }: { end: Key }, { key, below }: Position): Span {
  return below ? { lo: end, hi: key } : { lo: key, hi: end }
}

/** For any command with a ticket. Undefined has the request routed again. */
export function writeReply(
  { ports }: PeerContext,
  { state }: Primary,
  result: Result,
): Infer<typeof WRITE.output> | undefined {
  if (result === MOVED) return undefined
  return result === FORGOTTEN ? { result, stampMs: Math.max(state.horizonMs + 1, ports.clock.now()) } : { result }
}

export function countServed<T>(
  { self }: PeerContext,
  replica: ReplicaView,
  served: readonly T[],
  keyOf: (item: T) => Key,
): void {
  self.served += served.length
  replica.load.record(served, keyOf)
}

/** A ticket goes into the log and the retry records, so nothing odd may pass. */
export function checkTicket({ ports }: PeerContext, { client, slot, sequence, stampMs }: Ticket): void {
  const named = client.length <= CLIENT_ID_LENGTH_MAX && isByteString(client)
  const numbered = slot < SLOTS_MAX && Number.isSafeInteger(sequence) && sequence > 0
  // Any stamp may become the horizon, which later ones must pass. So the limit rises faster than any client's clock.
  const stamped = Math.abs(stampMs) < 2 ** 50 + 2 * ports.clock.now()
  if (!named || !numbered || !stamped) throw malformed('a write has a valid ticket')
}

/** For what older peers could not apply. A client hears of the level from any peer, and this one may be about to. */
export function checkUpgraded({ cluster }: PeerContext): void {
  if (cluster.level < LEVEL_2) throw new RangewaveError('UNAVAILABLE', 'not every peer is known to be upgraded yet')
}

/** A live row in the form that its reader asked for: with the time that it has left, or as if it never expired. */
export function rowForReply(replica: ReplicaView, row: Uint8Array, withTtl: boolean | undefined): Uint8Array {
  return rowExpires(row) ? mapExpiry(row, withTtl ? ttlAsOf(replica.nowMs()) : () => undefined) : row
}

/** A row that is still read has some time left, though its tick may be late. */
export function ttlAsOf(nowMs: number): (deadlineMs: number) => number {
  return (deadlineMs) => Math.min(Math.max(1, Math.floor(deadlineMs - nowMs)), TTL_MS_MAX)
}

export function malformed(rule: string): RangewaveError {
  return invalid(`malformed request: ${rule}`)
}

export const keyItself = (key: Key): Key => key
export const keyOfPair = ([key]: Pair): Key => key
export const keyOfMutation = ({ key }: Mutation): Key => key
export const withoutValue = ([key, row]: Pair): Pair => [key, row.subarray(0, row.length - rowValue(row).length)]
