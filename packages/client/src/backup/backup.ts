/**
 * A backup of the whole store at one moment.
 *
 * 1. A two-phase commit takes a read lock on every key: the barrier.
 * 2. Each primary makes a capture, which is a LevelDB snapshot of its rows.
 * 3. The commit is decided, which lifts the barrier, and the client reads the captures in key order.
 *
 * Invariant: the decision succeeds only if no lock was given up, so no write came between any two captures.
 */
import {
  backoffMs,
  type ReadWriteSet,
  DONE,
  EVERYTHING,
  hasCode,
  messageOf,
  RangewaveError,
  sleep,
  unpackPairs,
} from '@rangewave/protocol'
import type { BackupOptions } from '../input/options.js'
import { countRows } from '../query/totals.js'
import type { Call } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { TwoPhaseCommit } from '../transaction/two-phase.js'
import type { Writer } from '../write/writer.js'
import { Captures } from './captures.js'
import type { BackupBlock } from './format.js'

/** A read lock on every key. It waits out the writes that are prepared, so no capture holds half of a commit. */
const BARRIER: ReadWriteSet = { writes: [], reads: [], spans: [EVERYTHING] }

/** The whole store at one moment, as blocks of keys and values. */
export async function* backupBlocks(
  session: Session,
  writer: Writer,
  newCall: () => Call,
  { onProgress }: BackupOptions,
): AsyncGenerator<BackupBlock> {
  const captures = await capture(session, writer, newCall)
  try {
    let keys = 0
    for await (const block of captures.read(newCall)) {
      yield block
      onProgress?.((keys += unpackPairs(block.pairs).length))
    }
  } finally {
    await captures.release()
  }
}

async function capture(session: Session, writer: Writer, newCall: () => Call): Promise<Captures> {
  const { router, tunables, ports } = session
  const { deadlineMs, signal } = newCall()
  // While the barrier waits for one range, it holds up writes in others. So it soon gives up, and starts over.
  const briefCall = (): Call => router.within(tunables.callTimeoutMs, signal)

  for (let failures = 0; ; failures++) {
    // This holds up nobody, and ends only once every range answers and no dead client's commit is left.
    await countRows(session, EVERYTHING, newCall)
    let captures: Captures | undefined
    let cause = 'the barrier lifted too early'
    try {
      const whileHeld = (id: string): Promise<void> => (captures = new Captures(session, id)).make(briefCall)
      // The decision can be taken only if no lock was given up, so all held until the last capture was made.
      const { result } = await writer.withSlot(newCall(), (slot) =>
        new TwoPhaseCommit(session, writer, slot, briefCall).run(BARRIER, { whileHeld }),
      )
      if (result === DONE && captures) return captures
    } catch (error) {
      // The count was allowed, so it is the barrier that the token is too weak for.
      if (!captures && hasCode(error, 'UNAUTHORIZED')) {
        throw new RangewaveError('UNAUTHORIZED', 'backup needs a read-write token', { cause: error })
      }
      cause = messageOf(error)
      if (!hasCode(error, 'UNAVAILABLE', 'OUTCOME_UNKNOWN', 'OVERLOADED', 'REFUSED')) {
        await captures?.release()
        throw error
      }
    }
    await captures?.release()
    const pauseMs = backoffMs(ports.random, failures, tunables.maintenanceMs, 2 * tunables.callTimeoutMs)
    if (ports.clock.now() + pauseMs >= deadlineMs)
      throw new RangewaveError('UNAVAILABLE', `the backup could not begin: ${cause}`)
    await sleep(ports.clock, pauseMs, signal)
  }
}
