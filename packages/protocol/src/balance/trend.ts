/** Traffic that has stopped counts for at most this many times what is still coming. */
const FADING_FACTOR = 2

/** The mark has a quarter of the load above it. When this share of new requests lands there, the load is climbing. */
const RISING_SHARE = 0.6

/** What the latest requests say about a range's load average: whether it still holds, and how far to trust it. */
export class Trend {
  private fresh = { keys: 0, above: 0, squares: 0 }
  /** The same sums per second, as quickly decaying averages. */
  private readonly recent = { keys: 0, above: 0, squares: 0 }

  constructor(private readonly windowMs: number) {}

  /** The most load that the latest requests bear out. */
  get rateMax(): number {
    return FADING_FACTOR * this.recent.keys
  }

  /** Whether requests keep going to keys past those that came before, as when keys begin with the time. */
  get rising(): boolean {
    return this.recent.above > RISING_SHARE * this.recent.keys
  }

  /** How many keys come in one request, as a typical key sees it. */
  get burst(): number {
    return this.recent.keys > 0 ? Math.max(1, this.recent.squares / this.recent.keys) : 1
  }

  /** One request, and how many of its keys lay above the mark. */
  count(keys: number, above: number): void {
    this.fresh.keys += keys
    this.fresh.above += above
    this.fresh.squares += keys * keys
  }

  /** Takes in what was counted since the last call. */
  fold(elapsedMs: number): void {
    const share = 1 - Math.exp(-elapsedMs / this.windowMs)
    for (const sum of ['keys', 'above', 'squares'] as const) {
      this.recent[sum] += share * ((1000 * this.fresh[sum]) / elapsedMs - this.recent[sum])
    }
    this.fresh = { keys: 0, above: 0, squares: 0 }
  }

  /** Load has come with a handoff. */
  add(rate: number): void {
    this.recent.squares += rate * this.burst
    this.recent.keys += rate
  }
}
