/** Reads may hold up one turn of the event loop this long. */
const TURN_MS_MAX = 25
/** What a read may take on average. One that finds its table in memory takes a tenth of this. */
const KEY_MS_MAX = 0.15
/** Quick reads save up to the first, which covers a pause of the whole process. Slow ones owe up to the second. */
const BALANCE_MS = { max: 50, min: -100 }

/**
 * Says whether the next key may be read on the event loop. That is cheapest while tables are in memory, but every other
 * call waits for a read that goes to the disk.
 */
export class ReadBudget {
  private turnMs = 0
  private balanceMs = BALANCE_MS.max

  get isSpent(): boolean {
    return this.turnMs > TURN_MS_MAX || this.balanceMs < 0
  }

  readOnLoop(tookMs: number): void {
    if (this.turnMs === 0) setImmediate(() => (this.turnMs = 0))
    this.turnMs += tookMs
    this.add(KEY_MS_MAX - tookMs)
  }

  /** These pay off what is owed, so that the event loop is tried again. */
  readElsewhere(keys: number): void {
    this.add(keys * KEY_MS_MAX)
  }

  private add(amountMs: number): void {
    this.balanceMs = Math.max(BALANCE_MS.min, Math.min(BALANCE_MS.max, this.balanceMs + amountMs))
  }
}
