import { getSystemErrorMap } from 'node:util'
import { invalid, messageOf, type RangewaveError } from '@rangewave/protocol'

const ADVICE: Record<string, string> = {
  EEXIST: 'name another file',
  ENOSPC: 'free some space there',
  EMFILE: 'raise the limit with ulimit -n',
}

/** A system error on a file, in plain words. */
export function fileError(action: string, error: unknown, advice?: string): RangewaveError {
  const { code = '', errno = 0 } = error as NodeJS.ErrnoException
  const cause = getSystemErrorMap().get(errno)?.[1] ?? messageOf(error)
  return invalid(`cannot ${action}: ${cause}; ${advice ?? ADVICE[code] ?? 'check the path and its permissions'}`)
}
