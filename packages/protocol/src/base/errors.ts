export const ERROR_CODES = [
  'CONDITION_FAILED',
  'CONFLICT',
  'HISTORY_GONE',
  'TOO_LARGE',
  'INVALID_ARGUMENT',
  'UNAUTHORIZED',
  'OVERLOADED',
  'UNAVAILABLE',
  'OUTCOME_UNKNOWN',
  'REFUSED',
  'ABORTED',
  'CLOSED',
] as const

export type ErrorCode = (typeof ERROR_CODES)[number]

/** Every failure that Rangewave expects. Any other error is a bug or a broken disk, and stops a peer. */
export class RangewaveError extends Error {
  override readonly name = 'RangewaveError'

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options)
  }
}

/** Stored bytes are not what was written. The peer that finds this stops serving, so a caller may try another. */
export class DamageError extends RangewaveError {
  constructor(readonly finding: string) {
    super('UNAVAILABLE', `a peer has found damage on its disk: ${finding}`)
  }
}

export function invalid(message: string, options?: ErrorOptions): RangewaveError {
  return new RangewaveError('INVALID_ARGUMENT', message, options)
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is RangewaveError {
  return error instanceof RangewaveError && codes.includes(error.code)
}

/** Whether it has this code, or comes of an error that has. */
export function stemsFrom(error: unknown, code: ErrorCode): boolean {
  return hasCode(error, code) || (error instanceof Error && stemsFrom(error.cause, code))
}

/** For `catch`: turns an expected failure into `undefined`, and lets a bug through. */
export function ignoreExpected(error: unknown): undefined {
  if (error instanceof RangewaveError) return undefined
  throw error
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

/** Stays on in production: a peer stops rather than write on from a broken state. */
export function invariant(condition: unknown, claim: string): asserts condition {
  if (!condition) throw new Error(`broken invariant: ${claim}`)
}
