import { PARTIAL_BYTES_MAX } from './limits.js'

interface Holder {
  abort(reason: string): void
}

/** Bounds the total memory of partly received frames across channels. */
export class FrameBudget {
  private readonly held = new Map<Holder, number>()
  private totalBytes = 0

  /** Records a channel's buffered bytes. Over the bound, it aborts the largest holder, or the oldest on a tie. */
  hold(holder: Holder, bytes: number): void {
    const grownBytes = bytes - (this.held.get(holder) ?? 0)
    if (grownBytes === 0) return
    this.totalBytes += grownBytes
    this.held.delete(holder)
    if (bytes > 0) this.held.set(holder, bytes)
    if (this.totalBytes <= PARTIAL_BYTES_MAX) return
    const [largest] = [...this.held].reduce((most, entry) => (entry[1] > most[1] ? entry : most))
    this.hold(largest, 0)
    largest.abort('too many large frames are arriving at once')
  }
}
