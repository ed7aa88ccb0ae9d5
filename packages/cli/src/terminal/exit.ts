import { type ErrorCode, messageOf, RangewaveError } from '@rangewave/protocol'
import { CommanderError } from 'commander'
import { isOutOfFiles, OUT_OF_FILES } from './open-files.js'
import { ReaderGone, say } from './output.js'

const DONE = 0
const NO = 1
const BAD_INPUT = 2
const UNAVAILABLE = 3

const EXIT_CODES: Record<ErrorCode, number> = {
  CONDITION_FAILED: NO,
  CONFLICT: NO,
  HISTORY_GONE: NO,
  REFUSED: NO,
  TOO_LARGE: BAD_INPUT,
  INVALID_ARGUMENT: BAD_INPUT,
  UNAUTHORIZED: UNAVAILABLE,
  OVERLOADED: UNAVAILABLE,
  UNAVAILABLE: UNAVAILABLE,
  OUTCOME_UNKNOWN: UNAVAILABLE,
  ABORTED: UNAVAILABLE,
  CLOSED: UNAVAILABLE,
}

/** The command worked, and its answer is no: exit code 1. */
export class No extends Error {}

/** Ends the process with a code that is not Rangewave's own, such as a child's. An empty message is not printed. */
export class Exit extends Error {
  constructor(
    readonly exitCode: number,
    message = '',
  ) {
    super(message)
  }
}

/** Says in one line why a command stopped, and returns its exit code. */
export function reportFailure(error: unknown): number {
  if (error instanceof ReaderGone) return DONE
  if (error instanceof CommanderError) return error.exitCode === 0 ? DONE : BAD_INPUT
  if (error instanceof Exit && error.message === '') return error.exitCode
  say(`rangewave: ${isOutOfFiles(error) ? OUT_OF_FILES : messageOf(error)}`)
  if (error instanceof Exit) return error.exitCode
  if (error instanceof No) return NO
  if (error instanceof RangewaveError) return EXIT_CODES[error.code]
  return error instanceof Error && 'syscall' in error ? BAD_INPUT : UNAVAILABLE
}
