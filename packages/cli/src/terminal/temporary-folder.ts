import { tmpdir } from 'node:os'
import { fileError } from '@rangewave/client'

/** Runs `write`. The user never named the temporary folder, so a failure has to. */
export function inTemporaryFolder<Result>(write: (folder: string) => Result): Result {
  const folder = tmpdir()
  try {
    return write(folder)
  } catch (error) {
    throw fileError(`write in the temporary folder ${folder}`, error, 'set TMPDIR to a writable folder with room')
  }
}
