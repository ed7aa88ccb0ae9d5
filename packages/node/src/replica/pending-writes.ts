import { type Command, type Key, packPriors, type Prior, priorOf, type Rows, unpackKeys } from '@rangewave/protocol'

/** The rows that are read for one command. Past this, the replicas read for themselves. */
const READ_BYTES_MAX = 8 * 1024 * 1024

/** A command from when it is queued until it is applied. */
export interface PendingWrite {
  /** The keys that it may change. Undefined stands for any. */
  keys: Key[] | undefined
  /** To be logged with it. A promise means that the disk is slow, and is being read off the event loop. */
  priors?: Uint8Array | Promise<Uint8Array>
}

/** Knows which keys a primary's unapplied commands may change, and so for which keys a write may log priors. */
export class PendingWrites {
  private readonly lastByKey = new Map<Key, PendingWrite>()
  private unkeyed = 0

  constructor(private readonly rows: Rows) {}

  /** Called in log order. */
  add(command: Command, withPriors: boolean): PendingWrite {
    if (command.type !== 'write' && command.type !== 'writeBatch') {
      this.unkeyed++
      return { keys: undefined }
    }
    const keys = unpackKeys(command.mutations)
    const pending: PendingWrite = { keys }
    const isSettled = keys.map((key) => {
      const settled = !this.lastByKey.has(key)
      this.lastByKey.set(key, pending)
      return settled
    })
    if (!withPriors || this.unkeyed > 0) return pending
    const pack = (rows: (Uint8Array | undefined)[]): Uint8Array =>
      packPriors(
        keys.map((key, index): Prior | undefined =>
          isSettled[index] && index < rows.length ? priorOf(key, rows[index]) : undefined,
        ),
      )
    const rows = this.rows.getMany(keys, READ_BYTES_MAX)
    pending.priors = rows instanceof Promise ? rows.then(pack) : pack(rows)
    return pending
  }

  applied(pending: PendingWrite): void {
    if (!pending.keys) this.unkeyed--
    else for (const key of pending.keys) if (this.lastByKey.get(key) === pending) this.lastByKey.delete(key)
  }
}
