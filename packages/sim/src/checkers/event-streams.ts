import type { WatchEvent } from '@rangewave/client'

export type Change = Exclude<WatchEvent, { type: 'ready' }>

/** A write whose success was acknowledged. */
export interface KnownWrite {
  key: string
  startMs: number
  /** Undefined for a delete that found a row. */
  version: number | undefined
  /** The version that its condition named, or 0 for `ifAbsent`. */
  replaced?: number | undefined
}

/** The events that one reader got, through any number of cursors. */
export class EventStream {
  /** When it was first ready. */
  readyMs = Infinity
  private readonly byKey = new Map<string, Change[]>()

  constructor(readonly name: string) {}

  add(event: WatchEvent, nowMs: number): string[] {
    if (event.type === 'ready') {
      this.readyMs = Math.min(this.readyMs, nowMs)
      return []
    }
    const { key, version } = event
    const changes = this.byKey.get(key) ?? []
    const last = changes.at(-1)
    this.byKey.set(key, changes)
    changes.push(event)
    if (last && last.version >= version) return [`${this.name} got ${key} at version ${version} after ${last.version}`]
    return last?.type === 'del' && event.type === 'del' ? [`${this.name} saw ${key} deleted twice in a row`] : []
  }

  /** The last change of each key. */
  latest(): Change[] {
    return [...this.byKey.values()].flatMap((changes) => changes.at(-1) ?? [])
  }

  all(): Change[] {
    return [...this.byKey.values()].flat()
  }

  /** The writes that it must have got and did not. With `isWhole` it has caught up, and otherwise it may have stopped anywhere. */
  missed(writes: readonly KnownWrite[], isWhole: boolean): string[] {
    const faults: string[] = []
    const deletes = new Map<string, number>()
    const places = new Map(
      [...this.byKey].map(([key, changes]) => [key, new Map(changes.map(({ version }, at) => [version, at]))]),
    )
    for (const { key, startMs, version, replaced } of writes) {
      const changes = this.byKey.get(key) ?? []
      if (version === undefined) {
        if (startMs > this.readyMs) deletes.set(key, (deletes.get(key) ?? 0) + 1)
        continue
      }
      const at = places.get(key)?.get(version)
      const isDue = startMs > this.readyMs || version > (changes[0]?.version ?? Infinity)
      const isPassed = isWhole || version < (changes.at(-1)?.version ?? 0)
      if (at === undefined ? isDue && isPassed : changes[at]?.type !== 'put')
        faults.push(`${this.name} missed ${key} at version ${version}`)
      const before = at ? changes[at - 1] : undefined
      if (before && replaced !== undefined && replaced !== (before.type === 'put' ? before.version : 0))
        faults.push(`${this.name} missed what came between versions ${before.version} and ${version} of ${key}`)
    }
    for (const [key, count] of isWhole ? deletes : []) {
      const seen = this.byKey.get(key)?.filter((change) => change.type === 'del' && !change.expired).length ?? 0
      if (seen < count) faults.push(`${this.name} saw ${seen} of ${count} deletes of ${key}`)
    }
    return faults
  }
}
