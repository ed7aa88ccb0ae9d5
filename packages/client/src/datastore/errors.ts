/** The errors that users of `interface-datastore` expect. They tell errors apart by name, not by class. */
import { hasCode } from '@rangewave/protocol'

export class NotFoundError extends Error {
  override readonly name = 'NotFoundError'
  readonly code = 'ERR_NOT_FOUND'

  constructor() {
    super('the datastore has no such key')
  }
}

/** Other datastores throw an aborted signal's own reason, which is an `AbortError` by default. */
export function datastoreError(error: unknown, signal: AbortSignal | undefined): unknown {
  return hasCode(error, 'ABORTED') && signal?.aborted ? signal.reason : error
}
