import { type ErrorCode, isOutOfScope, RangewaveError } from '@rangewave/protocol'
import type { ContentfulStatusCode } from 'hono/utils/http-status'
import { isUniqueViolation } from './unique-violation.js'

const STATUSES: Record<ErrorCode, ContentfulStatusCode> = {
  INVALID_ARGUMENT: 400,
  UNAUTHORIZED: 401,
  CONFLICT: 409,
  REFUSED: 409,
  HISTORY_GONE: 410,
  CONDITION_FAILED: 412,
  TOO_LARGE: 413,
  OVERLOADED: 429,
  UNAVAILABLE: 503,
  ABORTED: 503,
  CLOSED: 503,
  OUTCOME_UNKNOWN: 504,
}

/** A failure as HTTP tells it. */
export class HttpError extends Error {
  constructor(
    readonly status: ContentfulStatusCode,
    readonly code: ErrorCode | 'NOT_FOUND' | 'INTERNAL',
    message: string,
    /** More fields for the body. */
    private readonly details: object = {},
  ) {
    super(message)
  }

  static of(error: unknown): HttpError {
    if (error instanceof HttpError) return error
    if (!(error instanceof RangewaveError))
      return new HttpError(500, 'INTERNAL', "the request failed; see the peer's log")
    // 412 is for a condition that the request stated.
    const status = isUniqueViolation(error) ? 409 : isOutOfScope(error) ? 403 : STATUSES[error.code]
    return new HttpError(status, status === 503 ? 'UNAVAILABLE' : error.code, error.message)
  }

  get body(): { error: { code: string; message: string } } {
    return { error: { code: this.code, message: this.message, ...this.details } }
  }

  /** Whether the same request may succeed later. */
  get isTransient(): boolean {
    return this.status === 429 || this.status === 503 || this.status === 504
  }

  get headers(): Record<string, string> {
    if (this.status === 401) return { 'WWW-Authenticate': 'Bearer realm="rangewave"' }
    if (this.status === 415) return { 'Accept-Encoding': 'identity' }
    return this.status === 429 || this.status === 503 ? { 'Retry-After': '1' } : {}
  }
}
