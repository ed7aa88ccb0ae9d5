import {
  type Command,
  contains,
  EVERYTHING,
  type Key,
  packPriors,
  type Prior,
  priorOf,
  type Rows,
  type Span,
  unpackKeys,
} from '@rangewave/protocol'

/** The rows that are read for one command. Past this, the replicas read for themselves. */
const READ_BYTES_MAX = 8 * 1024 * 1024

const KEEPS_ROWS = new Set<Command['type']>([
  'release',
  'begin',
  'reserve',
  'close',
  'link',
  'expire',
  'prepare',
  'erase',
  'markSplit',
  'split',
  'countPass',
  // A reap deletes only rows that expire, and those have no priors.
  'reap',
  'sweep',
  'lock',
  'watch',
  'editEntries',
  'catalog',
])

/** A command from when it is queued until it is applied. */
export interface PendingWrite {
  /** The keys that it may change, one by one or as a span. */
  keys: Key[]
  span?: Span | undefined
  /** To be logged with it. A promise means that the disk is slow, and is being read off the event loop. */
  priors?: Uint8Array | Promise<Uint8Array>
}

/** Knows which keys a primary's unapplied commands may change, and so for which keys a write may log priors. */
export class PendingWrites {
  private readonly lastByKey = new Map<Key, PendingWrite>()
  private readonly spanning = new Set<PendingWrite>()

  constructor(private readonly rows: Rows) {}

  /** Called in log order. */
  add(command: Command, withPriors: boolean): PendingWrite {
    if (command.type === 'increment') {
      const increment = { keys: [command.key] }
      this.lastByKey.set(command.key, increment)
      return increment
    }
    if (command.type !== 'write' && command.type !== 'writeBatch') {
      const other: PendingWrite = { keys: [], span: spanChangedBy(command) }
      if (other.span) this.spanning.add(other)
      return other
    }
    const keys = unpackKeys(command.mutations)
    const pending: PendingWrite = { keys }
    const isSettled = keys.map((key) => {
      const settled = !this.lastByKey.has(key)
      this.lastByKey.set(key, pending)
      return settled
    })
    for (const { span } of this.spanning) {
      keys.forEach((key, index) => (isSettled[index] &&= !span || !contains(span, key)))
    }
    if (!withPriors || !isSettled.includes(true)) return pending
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
    this.spanning.delete(pending)
    for (const key of pending.keys) if (this.lastByKey.get(key) === pending) this.lastByKey.delete(key)
  }
}

/** A release or a split counts for nothing: a later write finds its keys outside the bounds, unless an adopt brings them back. */
function spanChangedBy(command: Command): Span | undefined {
  if (command.type === 'adopt') return { lo: command.lo, hi: command.hi }
  return KEEPS_ROWS.has(command.type) ? undefined : EVERYTHING
}
