import type { ByteClient, WatchOptions } from '@rangewave/client'
import { abortable } from '@rangewave/protocol'
import { ReaderGone, say, write } from '../terminal/output.js'
import { onClosedPipe } from './closed-pipe.js'
import { changeTextLine, eventJsonLine } from './event-lines.js'

export interface PrintOptions {
  json?: boolean
  /** Ends the watch after this many puts and deletions. */
  limit?: number
  /** Plain output says this on stderr once the watch has caught up. */
  readyMessage: string
}

/** Prints each event as it comes, until a signal, the limit, a failure or the end of stdout's reader. */
export async function printEvents(db: ByteClient, query: WatchOptions, options: PrintOptions): Promise<void> {
  const { json, limit = Infinity, readyMessage } = options
  const stop = new AbortController()
  const { signal } = stop
  for (const name of ['SIGINT', 'SIGTERM']) process.once(name, () => stop.abort())
  const stopSensing = onClosedPipe(() => stop.abort(new ReaderGone()))
  /** The cursor of the last event that was written in full. */
  let cursor: string | undefined
  let changes = 0
  try {
    for await (const event of db.watch({ ...query, signal })) {
      if (json) await abortable(write(eventJsonLine(event)), signal)
      else if (event.type === 'ready') say(readyMessage)
      else await abortable(write(changeTextLine(event)), signal)
      cursor = event.cursor
      if (event.type !== 'ready' && ++changes >= limit) break
    }
  } catch (error) {
    // A reader that has left may not have read all that was written, so no cursor is known to be right for it.
    if (error instanceof ReaderGone || signal.reason instanceof ReaderGone) cursor = undefined
    if (!signal.aborted) throw error
  } finally {
    stopSensing()
    if (cursor !== undefined && !json) say(`To go on from here: --cursor ${cursor}`)
  }
}
