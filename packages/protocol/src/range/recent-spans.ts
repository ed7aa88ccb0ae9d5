import type { Span } from '../base/keys.js'
import { reaches } from '../base/spans.js'

const KEPT_MAX = 1024

/** The spans that one replica has lately changed in some way. It is kept in memory only, and no command depends on it. */
export class RecentSpans {
  private readonly recent: Span[] = []
  private noted = 0

  get count(): number {
    return this.noted
  }

  note(span: Span): void {
    this.recent[this.noted++ % KEPT_MAX] = span
  }

  /** Whether it is certain that nothing was noted in these ordered spans since `count` had this value. */
  untouchedSince(spans: readonly Span[], count: number): boolean {
    if (!Number.isInteger(count) || count > this.noted || count < this.noted - KEPT_MAX) return false
    for (let index = count; index < this.noted; index++) {
      const span = this.recent[index % KEPT_MAX]
      if (!span || reaches(spans, span)) return false
    }
    return true
  }
}
