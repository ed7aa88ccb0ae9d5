import { DamageError, messageOf } from '@rangewave/protocol'

/** In LevelDB's words or Node's. A full disk, or a lack of rights or descriptors, has lost nothing. */
const LOST_BYTES = /^Corruption: |no such file or directory|input\/output error|i\/o error/i

/** The error as a `DamageError` if it means that stored bytes are lost, and otherwise as it is. */
export function asDamage(error: unknown): unknown {
  if (error instanceof DamageError) return error
  const message = messageOf(error instanceof Error && error.cause instanceof Error ? error.cause : error)
  return LOST_BYTES.test(message) ? new DamageError(message) : error
}
