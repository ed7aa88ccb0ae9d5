import { INCREMENT, invalid, type Key, NOT_INTEGER } from '@rangewave/protocol'
import { type Call, checkUpgraded } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import type { Writer } from './writer.js'

export async function incrementRow(
  session: Session,
  writer: Writer,
  increment: { key: Key; by: number; ttlMs: number | undefined },
  call: Call,
): Promise<{ value: number; version: number }> {
  if (typeof increment.by === 'object')
    throw invalid("increment takes its options third, as in increment('hits', 1, { ttl })")
  if (!Number.isSafeInteger(increment.by)) throw invalid('increment adds a whole number, within ±(2^53 - 1)')
  checkUpgraded(session, 'increment')
  const { result, value } = await writer.withSlot(call, (slot) =>
    writer.send(slot, INCREMENT, increment.key, increment, call),
  )
  if (value !== undefined) return { value, version: result }
  const cause =
    result === NOT_INTEGER ? "the key's value is not a decimal integer" : 'the counter would pass ±(2^53 - 1)'
  throw invalid(`${cause}, so nothing was changed`)
}
