import { hasCode } from '@rangewave/protocol'

/** A unique index refuses a write with the same code as an unmet condition, so only the message tells them apart. */
export function isUniqueViolation(error: unknown): boolean {
  return hasCode(error, 'CONDITION_FAILED') && (error as Error).message.startsWith('the unique index ')
}
