import { double, type Infer, message, string } from '../wire/schema.js'
import { fromUnits, toUnits } from './exact-sum.js'

/** The totals of some rows, on their way from a peer. `units` is their exact sum, in decimal. */
export const Subtotals = message('Subtotals', {
  count: [1, double],
  skipped: [2, double],
  units: [3, string],
  min: [4, double],
  max: [5, double],
})
export type Subtotals = Infer<typeof Subtotals>

/** What `aggregate` gives. `min`, `max` and `mean` are null if no row has a number. */
export interface Aggregate {
  /** Rows with a number in the field. */
  count: number
  /** Rows without one. */
  skipped: number
  sum: number
  min: number | null
  max: number | null
  mean: number | null
}

/** Gives the same result however the rows are ordered or grouped. */
export class Totals {
  private count = 0
  private skipped = 0
  private units = 0n
  private min = Infinity
  private max = -Infinity

  /** Undefined stands for a row with no number. */
  add(number: number | undefined): void {
    if (number === undefined) {
      this.skipped++
      return
    }
    this.count++
    this.units += toUnits(number)
    this.widen(number, number)
  }

  merge({ count, skipped, units, min, max }: Subtotals): void {
    this.count += count
    this.skipped += skipped
    this.units += BigInt(units)
    this.widen(min, max)
  }

  subtotals(): Subtotals {
    const { count, skipped, units, min, max } = this
    return { count, skipped, units: units.toString(), min, max }
  }

  result(): Aggregate {
    const { count, skipped, units, min, max } = this
    if (count === 0) return { count, skipped, sum: 0, min: null, max: null, mean: null }
    return { count, skipped, sum: fromUnits(units), min, max, mean: fromUnits(units / BigInt(count)) }
  }

  private widen(min: number, max: number): void {
    this.min = Math.min(this.min, min)
    this.max = Math.max(this.max, max)
  }
}
