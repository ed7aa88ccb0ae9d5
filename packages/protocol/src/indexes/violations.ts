import { quotedKey } from '../base/controls.js'
import { RangewaveError } from '../base/errors.js'
import type { Key } from '../base/keys.js'

const BEFORE_RIVAL = ', whose value would be the same as that of '

export function uniqueViolation(index: string | undefined, key: Key, rival: Key): RangewaveError {
  const message = `the unique index ${index} refuses ${quotedKey(key)}${BEFORE_RIVAL}${quotedKey(rival)}`
  return new RangewaveError('CONDITION_FAILED', message)
}

/** Takes the other row's key out of a violation's message, and leaves any other message as it is. */
export function withoutRival(message: string): string {
  const at = message.indexOf(BEFORE_RIVAL)
  return at < 0 ? message : `${message.slice(0, at)}${BEFORE_RIVAL}another row`
}
