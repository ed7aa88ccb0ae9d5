import { DamageError, END, keyAfter, readSome, sleep, START, sum } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

const STEP_ROWS_MAX = 500
/** A row costs about as much CPU to read as this many bytes do. */
const ROW_OVERHEAD_BYTES = 256

/**
 * Looks for damage in what nobody reads. A pass checks the CRCs of LevelDB's tables, and then each row's own checksum,
 * which still shows a bad row after a compaction has given it a new block.
 */
export function startScrub({ store, tasks, tunables, ports }: PeerContext): void {
  const pace = (bytes: number): Promise<void> =>
    sleep(ports.clock, (1000 * bytes) / tunables.scrubBytesPerSecond, tasks.signal)

  async function pass(): Promise<void> {
    await sleep(ports.clock, tunables.scrubPauseMs, tasks.signal)
    await store.disk.verify(pace).catch((error: unknown) => {
      if (error instanceof DamageError) tasks.fail(error)
      throw error
    })
    // Each step has a cursor of its own, since an open one keeps deleted rows on disk.
    for (let lo = START; lo !== END;) {
      const cursor = store.scan({ lo, hi: END }, false)
      const { pairs, last } = await readSome(cursor, STEP_ROWS_MAX, tunables.pageBytesMax)
      lo = last === undefined ? END : keyAfter(last)
      await pace(sum(pairs.map(([key, value]) => ROW_OVERHEAD_BYTES + key.length + value.length)))
    }
    ports.log.debug({}, 'scrubbed the store')
  }

  tasks.loop(tasks.signal, pass, () => Promise.resolve())
}
