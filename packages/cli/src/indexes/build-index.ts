import { constants } from 'node:os'
import type { BuildProgress, ByteClient, CreateIndexOptions } from '@rangewave/client'
import { hasCode } from '@rangewave/protocol'
import { Exit } from '../terminal/exit.js'
import { progressReporter } from '../terminal/output.js'
import { withStopHandler } from '../terminal/signals.js'
import { buildLine, type ByteIndexInfo } from './index-view.js'

/** Creates an index and shows its progress until it is ready. SIGINT and SIGTERM end the wait, and not the build. */
export async function buildIndex(db: ByteClient, name: string, options: CreateIndexOptions): Promise<ByteIndexInfo> {
  const report = progressReporter()
  const interrupt = new AbortController()
  // Only a report of progress shows that the cluster has recorded the index.
  let hasStarted = false
  const onProgress = (progress: BuildProgress): void => {
    hasStarted = true
    report(() => buildLine(name, progress))
  }
  try {
    return await withStopHandler(
      (signal) => interrupt.abort(signal),
      () => db.createIndex(name, { ...options, onProgress, signal: interrupt.signal }),
    )
  } catch (error) {
    if (!interrupt.signal.aborted || !hasCode(error, 'ABORTED', 'OUTCOME_UNKNOWN')) throw error
    const outcome = hasStarted ? 'goes on' : 'may have started'
    throw new Exit(
      128 + constants.signals[interrupt.signal.reason as NodeJS.Signals],
      `stopped waiting, but the build of index ${name} ${outcome}; see 'rangewave index list'`,
    )
  }
}
