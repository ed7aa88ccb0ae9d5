import { RangewaveError } from '@rangewave/protocol'

/** Limits the concurrency of one kind of work: it is refused while `countMax` units are under way. */
export class Limiter {
  private count = 0

  constructor(
    private readonly countMax: number,
    private readonly what: string,
  ) {}

  /** `work` starts in the same tick. */
  async run<T>(work: () => Promise<T>, units = 1): Promise<T> {
    if (this.count >= this.countMax) {
      throw new RangewaveError('OVERLOADED', `the peer has too many ${this.what}; try again`)
    }
    this.count += units
    try {
      return await work()
    } finally {
      this.count -= units
    }
  }
}
