import { type BackupBlock, backupBlockOf, writeBackup } from '@rangewave/client'
import { END, EVERYTHING, messageOf, type RangeContents, sleep, START } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'

import type { LocalReplicas } from './local-replicas.js'
import { isOwned } from './ownership.js'
import { readRows, replayLog } from './replay.js'
import type { Replica } from './replica.js'

const PASS_PERIODS = 4
/** After a file could not be written, as on a full disk. */
const RETRY_MS = 60_000

/**
 * Drops fenced replicas once every key has an owner, and so `recover` has no more use for them. Their rows may be the only
 * ones that are left, so they are first saved as a backup file.
 */
export function setAsideFenced(context: PeerContext, replicas: LocalReplicas): void {
  const { ports, store, tasks, tunables } = context

  async function* blocksOf(contents: RangeContents): AsyncGenerator<BackupBlock> {
    for (let lo = START; lo < END;) {
      const { rows, reached } = await readRows(contents, { lo, hi: END }, tunables.pieceBytesMax)
      yield backupBlockOf(rows, contents.state.expiring === true)
      lo = reached
    }
  }

  async function save(contents: RangeContents): Promise<void> {
    const keys = contents.state.keys + (contents.state.outgoing?.outbox?.keys ?? 0)
    if (keys === 0) return
    const { id, epoch, applied } = contents.state
    const name = `${id}-${epoch}-${applied}.backup`
    const file = await store.setAside(name, writeBackup(blocksOf(contents)))
    ports.log.warn({ range: id, keys, file }, 'set aside the rows of a stopped replica')
  }

  async function setAside(replica: Replica): Promise<void> {
    try {
      for (const contents of await replayLog(replica)) await save(contents)
    } catch (error) {
      if (tasks.signal.aborted) return
      ports.log.warn({ range: replica.id, cause: messageOf(error) }, 'could not set rows aside, and keeps them')
      return sleep(ports.clock, RETRY_MS, tasks.signal)
    }
    replicas.dropFenced(replica)
  }

  /** One walk over the ranges serves all the replicas that were fenced before it began. */
  async function pass(): Promise<void> {
    const fenced = [...replicas.held()].filter((replica) => replica.fenced)
    if (fenced.length === 0 || !(await isOwned(context, EVERYTHING, ({ id }) => !replicas.isLost(id)))) return
    for (const replica of fenced) if (replicas.get(replica.id) === replica) await setAside(replica)
  }

  let isStarted = false
  replicas.on('fenced', () => {
    if (!isStarted) tasks.repeat(PASS_PERIODS * tunables.maintenanceMs, tasks.signal, pass)
    isStarted = true
  })
}
