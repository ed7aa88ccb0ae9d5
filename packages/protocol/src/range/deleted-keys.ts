import { compareKeys, type Key, keyAfter, maxKey, type Span } from '../base/keys.js'
import { sum } from '../base/sum.js'

/** Stands for about `deletes` deletes of keys within its span. */
export interface DeleteSample extends Span {
  deletes: number
}

const DELETES_PER_SAMPLE = 64
const SAMPLES_MAX = 512

/** Where one replica has deleted rows, roughly. It is kept in memory only, and no command depends on it. */
export class DeletedKeys {
  /** Rises with every sample, so it shows whether there is anything new. */
  sampled = 0
  private samples: DeleteSample[] = []
  private draw = 0

  note(key: Key): void {
    // A pseudo-random draw, since every 64th delete could always be from the same one of two queues.
    this.draw = (Math.imul(this.draw, 1664525) + 1013904223) >>> 0
    if (this.draw >= 2 ** 32 / DELETES_PER_SAMPLE) return
    this.sampled++
    if (this.samples.push({ lo: key, hi: keyAfter(key), deletes: DELETES_PER_SAMPLE }) >= SAMPLES_MAX) this.thin()
  }

  /** Gives the samples in key order, and forgets them. */
  take(): DeleteSample[] {
    return this.samples.splice(0).sort((a, b) => compareKeys(a.lo, b.lo))
  }

  putBack(samples: readonly DeleteSample[]): void {
    if (this.samples.push(...samples) >= SAMPLES_MAX) this.thin()
  }

  /** Merges light neighbours. Any two that remain side by side outweigh the cap, so about half of the room is freed. */
  private thin(): void {
    const samples = this.take()
    const deletesMax = (4 * mergeSamples(samples).deletes) / SAMPLES_MAX
    for (const sample of samples) {
      const last = this.samples.at(-1)
      if (last && last.deletes + sample.deletes <= deletesMax) Object.assign(last, mergeSamples([last, sample]))
      else this.samples.push(sample)
    }
  }
}

/** One sample that stands for all of these, which are in key order. */
export function mergeSamples(samples: readonly DeleteSample[]): DeleteSample {
  return {
    lo: samples[0]?.lo ?? '',
    hi: samples.map(({ hi }) => hi).reduce(maxKey, ''),
    deletes: sum(samples.map(({ deletes }) => deletes)),
  }
}
