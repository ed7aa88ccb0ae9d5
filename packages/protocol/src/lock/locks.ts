/**
 * Applications' locks. Each is a queue of places, and the first place holds it. They are named by keys and move with them,
 * but are not rows.
 *
 * Invariant: a place lasts until its time on the range's clock, unless its owner gives it up. Each new holder's token is a new
 * version of the range, so tokens rise through failovers, splits and moves.
 */
import { compareKeys, contains, type Key, type Span } from '../base/keys.js'
import { sum } from '../base/sum.js'
import { clockOf, type RangeState } from '../range/state.js'
import { prefixed, readAll, type Table } from '../range/table.js'
import { double, type Infer, message, string } from '../wire/schema.js'

const Place = message('LockPlace', { owner: [1, string], untilMs: [2, double] })
type Place = Infer<typeof Place>

export const Lock = message('Lock', { key: [1, string], token: [2, double], places: [3, Place, 'repeated'] })
export type Lock = Infer<typeof Lock>

/** An owner is a random id, which stands for one wait and the hold that follows it. */
export const LOCK_OWNER = /^[0-9a-f]{16}$/

/** Bounds a range's memory, and what goes with a piece. */
const BYTES_MAX = 2 * 1024 * 1024
const PLACE_BYTES = 48

export class Locks {
  /** No place lapses before this. It may be too early, and no command depends on it. */
  soonestMs = Infinity
  private readonly byKey = new Map<Key, Lock>()
  private readonly table: Table
  private bytes = 0

  constructor(
    table: Table,
    private readonly state: RangeState,
  ) {
    this.table = prefixed(table, 'l')
  }

  async load(): Promise<void> {
    for (const [, lock] of await readAll(this.table)) this.index(Lock.decode(lock))
  }

  get isFull(): boolean {
    return this.bytes >= BYTES_MAX
  }

  /** The first place, which may have lapsed. */
  holder(key: Key): Place | undefined {
    return this.byKey.get(key)?.places[0]
  }

  livePlaces(key: Key): Place[] {
    return this.byKey.get(key)?.places.filter(({ untilMs }) => untilMs > clockOf(this.state)) ?? []
  }

  set(key: Key, places: Place[]): Lock | undefined {
    const before = this.byKey.get(key)
    const [first] = places
    if (before) this.remove(before)
    if (!first) return undefined
    const isRenewal = before?.places[0]?.owner === first.owner && before.places[0].untilMs > clockOf(this.state)
    const lock = { key, token: isRenewal ? before.token : ++this.state.version, places }
    this.take([lock])
    return lock
  }

  sweep(): void {
    const all = [...this.byKey.values()]
    const hasLapsed = ({ untilMs }: Place): boolean => untilMs <= clockOf(this.state)
    for (const { key } of inOrder(all.filter(({ places }) => places.some(hasLapsed))))
      this.set(key, this.livePlaces(key))
    this.soonestMs = Infinity
    for (const lock of this.byKey.values()) this.noteTimes(lock)
  }

  bytesWithin(span: Span): number {
    return sum(this.within(span).map(bytesOf))
  }

  /** Takes out what lies in `span`, in the same order on every replica. */
  extract(span: Span): Lock[] {
    const given = inOrder(this.within(span))
    for (const lock of given) this.remove(lock)
    return given
  }

  take(locks: readonly Lock[]): void {
    for (const lock of locks) {
      this.table.put(lock.key, Lock.encode(lock))
      this.index(lock)
    }
  }

  private within(span: Span): Lock[] {
    return [...this.byKey.values()].filter(({ key }) => contains(span, key))
  }

  private index(lock: Lock): void {
    this.byKey.set(lock.key, lock)
    this.bytes += bytesOf(lock)
    this.noteTimes(lock)
  }

  private noteTimes({ places }: Lock): void {
    for (const { untilMs } of places) this.soonestMs = Math.min(this.soonestMs, untilMs)
  }

  private remove(lock: Lock): void {
    this.byKey.delete(lock.key)
    this.bytes -= bytesOf(lock)
    this.table.delete(lock.key)
  }
}

export function retimeLock({ key, token, places }: Lock, convert: (timeMs: number) => number): Lock {
  return { key, token, places: places.map(({ owner, untilMs }) => ({ owner, untilMs: convert(untilMs) })) }
}

function bytesOf({ key, places }: Lock): number {
  return key.length + PLACE_BYTES * places.length
}

function inOrder(locks: Lock[]): Lock[] {
  return locks.sort((a, b) => compareKeys(a.key, b.key))
}
