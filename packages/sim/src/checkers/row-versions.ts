/** One write of a key. Undefined deletes. */
export interface RowWrite<V> {
  key: string
  value: V | undefined
  startMs: number
  /** Infinity while it is under way, and if its outcome is unknown. */
  endMs: number
  /** It may vanish by itself. */
  expires: boolean
}

/** What each key may have held at some time, going by when its writes began and were acknowledged. */
export class RowVersions<V> {
  private readonly byKey = new Map<string, Set<RowWrite<V>>>()

  keys(): string[] {
    return [...this.byKey.keys()]
  }

  begin(key: string, value: V | undefined, startMs: number, expires = false): RowWrite<V> {
    const absent = { key, value: undefined, startMs: -Infinity, endMs: -Infinity, expires }
    const write = { key, value, startMs, endMs: Infinity, expires }
    this.byKey.set(key, (this.byKey.get(key) ?? new Set([absent])).add(write))
    return write
  }

  /** For a write that surely did not happen. */
  forget(write: RowWrite<V>): void {
    this.byKey.get(write.key)?.delete(write)
  }

  possible(key: string, fromMs: number, toMs: number): (V | undefined)[] {
    const writes = [...(this.byKey.get(key) ?? [])]
    const replacedBeforeMs = Math.max(
      -Infinity,
      ...writes.map(({ startMs, endMs }) => (endMs < fromMs ? startMs : -Infinity)),
    )
    return writes
      .filter(({ startMs, endMs }) => startMs <= toMs && endMs >= replacedBeforeMs)
      .flatMap(({ value, expires }) => (expires ? [value, undefined] : [value]))
  }
}
