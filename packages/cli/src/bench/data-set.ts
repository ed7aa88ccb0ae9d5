import { randomBytes } from 'node:crypto'
import { inParallel, invariant, type Random } from '@rangewave/protocol'
import type { Mix } from './mixes.js'
import { zipfian } from './zipf.js'

/** What a benchmark needs of a store. */
export interface Target {
  /** Returns whether the key has a value. */
  get(key: string): Promise<boolean>
  put(key: string, value: Buffer): Promise<unknown>
  /** Returns how many rows it read. */
  scan(from: string, before: string, limit: number): Promise<number>
  putMany(rows: { key: string; value: Buffer }[]): Promise<unknown>
}

const KEY_DIGITS = 6
const KEY_SLOTS = 2 ** 31
/** Odd, so multiplying by it permutes the slots. It spreads consecutive numbers evenly over them. */
const SCATTER = 0x4f1bbcdd
const LOAD_ROWS = 2000
const LOADS_AT_ONCE = 4
const VALUE_POOL_BYTES = 4 * 1024 * 1024

/** A benchmark's rows. A key is the prefix and six characters, and keys are not in the order of their insertion. */
export class DataSet {
  /** Random, so that no store can compress them. */
  private readonly pool: Buffer
  private inserted: number

  constructor(
    private readonly prefix: string,
    readonly records: number,
    private readonly valueBytes: number,
    private readonly random: Random,
  ) {
    this.pool = randomBytes(VALUE_POOL_BYTES + valueBytes)
    this.inserted = records
  }

  /** Returns the rows written per second. A large store loads much sooner `inKeyOrder`. */
  async load(target: Target, onProgress: (rows: number) => void = () => {}, inKeyOrder = false): Promise<number> {
    const slots = Uint32Array.from({ length: this.records }, (_, number) => slotOf(number))
    if (inKeyOrder) slots.sort()
    const startMs = performance.now()
    const firsts = Array.from({ length: Math.ceil(this.records / LOAD_ROWS) }, (_, batch) => batch * LOAD_ROWS)
    await inParallel(firsts, LOADS_AT_ONCE, async (first) => {
      const some = slots.subarray(first, first + LOAD_ROWS)
      await target.putMany(Array.from(some, (slot) => ({ key: this.keyAt(slot), value: this.value() })))
      onProgress(first + some.length)
    })
    return (1000 * this.records) / (performance.now() - startMs)
  }

  /** Gives a function that makes one operation of the mix. */
  operations(target: Target, mix: Mix): () => Promise<unknown> {
    const choose = this.chooser(mix)
    const read = async (number: number): Promise<void> => {
      // A key whose insert is still under way may be absent.
      invariant((await target.get(this.key(number))) || number >= this.records, 'a loaded key has its value')
    }
    const update = (number: number): Promise<unknown> => target.put(this.key(number), this.value())
    const scan = async (number: number): Promise<void> => {
      // The end leaves room for the rows and not much more, since some stores count every key up to it.
      const limit = mix.scanRows ?? 1 + this.below(100)
      const endSlot = Math.min(KEY_SLOTS, slotOf(number) + Math.ceil((1.1 * (limit + 3) * KEY_SLOTS) / this.records))
      const rows = await target.scan(this.key(number), this.keyAt(endSlot), limit)
      invariant(rows > 0, 'a scan from a loaded key has rows')
    }
    const { read: reads = 0, update: updates = 0, insert: inserts = 0, scan: scans = 0 } = mix.shares
    return () => {
      let draw = this.random()
      if ((draw -= reads) < 0) return read(choose())
      if ((draw -= updates) < 0) return update(choose())
      if ((draw -= inserts) < 0) return update(this.inserted++)
      const number = choose()
      return draw < scans ? scan(number) : read(number).then(() => update(number))
    }
  }

  private chooser({ keys }: Mix): () => number {
    const any = (): number => this.below(this.records)
    if (keys === 'uniform') return any
    if (keys === 'range') {
      const hot: number[] = []
      for (let number = 0; number < this.records; number++) if (slotOf(number) < KEY_SLOTS / 20) hot.push(number)
      return () => (this.random() < 0.9 ? (hot[this.below(hot.length)] ?? 0) : any())
    }
    const rank = zipfian(this.records, this.random)
    return keys === 'zipfian' ? rank : () => this.inserted - 1 - rank()
  }

  private key(number: number): string {
    return this.keyAt(slotOf(number))
  }

  private keyAt(slot: number): string {
    return this.prefix + slot.toString(36).padStart(KEY_DIGITS, '0')
  }

  private value(): Buffer {
    const start = this.below(VALUE_POOL_BYTES)
    return this.pool.subarray(start, start + this.valueBytes)
  }

  private below(count: number): number {
    return Math.floor(this.random() * count)
  }
}

function slotOf(number: number): number {
  return Math.imul(number, SCATTER) & (KEY_SLOTS - 1)
}
