import { compareKeys, END, intersect, isEmpty, type Key, keyAfter, overlaps, type Span, START } from '../base/keys.js'
import { merged, reaches } from '../base/spans.js'
import { sum } from '../base/sum.js'
import { rowVersion } from '../range/row.js'
import { prefixed, readAll, type Table } from '../range/table.js'
import { byKey, indexFrom } from '../transaction/read-write-set.js'
import { double, type Infer, message, string } from '../wire/schema.js'
import type { Change } from './changes.js'

/** Some keys whose history a range keeps. All watchers of one span share an id, in every range that it crosses. */
export const Watch = message('Watch', {
  id: [1, string],
  lo: [2, string],
  hi: [3, string],
  /** The history has every change of these keys with a higher version. */
  floor: [4, double],
  /** On the range's clock. */
  untilMs: [5, double],
  /** The history that the range may keep. It is logged, since every replica must cut at the same place. */
  bytesMax: [6, double],
})
export type Watch = Infer<typeof Watch>

/** Bounds a range's memory, and what goes with a piece. */
const BYTES_MAX = 2 * 1024 * 1024
const WATCH_BYTES = 64

/** The watches of one range. Those with one id are disjoint. */
export class Watches {
  /** Each list is in key order. */
  private readonly byId = new Map<string, Watch[]>()
  private readonly table: Table
  private bytes = 0
  private summary: { spans: Span[]; bytesMax: number; soonestMs: number } | undefined

  constructor(table: Table) {
    this.table = prefixed(table, 'w')
  }

  async load(): Promise<void> {
    for (const [, encoded] of await readAll(this.table)) this.index(Watch.decode(encoded))
  }

  get historyBytesMax(): number {
    return this.summarised().bytesMax
  }

  get soonestMs(): number {
    return this.summarised().soonestMs
  }

  covers(key: Key): boolean {
    return this.byId.size > 0 && this.reach({ lo: key, hi: keyAfter(key) })
  }

  reach(span: Span): boolean {
    return reaches(this.summarised().spans, span)
  }

  /** Those of one id that overlap a span, in order, and the parts of the span that they leave out. */
  find(id: string, span: Span): { found: Watch[]; gaps: Span[] } {
    const found = this.byId.get(id)?.filter((watch) => overlaps(watch, span)) ?? []
    const gaps = [...found, undefined].map((next, index) => ({
      lo: found[index - 1]?.hi ?? span.lo,
      hi: next?.lo ?? span.hi,
    }))
    return { found, gaps: gaps.filter((gap) => !isEmpty(gap)) }
  }

  /** Renews what its id has in its span, and adds the rest with its floor. False means that there is no room. */
  register(watch: Watch): boolean {
    const { found, gaps } = this.find(watch.id, watch)
    if (gaps.length > 0 && this.bytes >= BYTES_MAX) return false
    for (const old of found) this.replace(old, [{ ...old, untilMs: watch.untilMs, bytesMax: watch.bytesMax }])
    this.take(gaps.map((gap) => ({ ...watch, ...gap })))
    return true
  }

  raiseFloors(dropped: readonly Change[]): void {
    for (const watch of raiseFloors(this.all(), dropped)) this.table.put(storageKey(watch), Watch.encode(watch))
  }

  sweep(clockMs: number): void {
    for (const watch of this.all()) if (watch.untilMs <= clockMs) this.replace(watch, [])
  }

  bytesWithin(span: Span): number {
    return sum(this.within(span).map(bytesOf))
  }

  /** Takes out what lies in `span`, in the same order on every replica. A watch that crosses its boundary is cut there. */
  extract(span: Span): Watch[] {
    const crossing = this.within(span).sort((a, b) => compareKeys(storageKey(a), storageKey(b)))
    const outside = [
      { lo: START, hi: span.lo },
      { lo: span.hi, hi: END },
    ]
    for (const watch of crossing)
      this.replace(
        watch,
        outside.flatMap((side) => clipped(watch, side)),
      )
    return crossing.flatMap((watch) => clipped(watch, span))
  }

  /** Each joins a neighbour that has its id and floor, so that a handoff's many pieces leave one watch. */
  take(watches: readonly Watch[]): void {
    for (let watch of watches) {
      for (const other of this.byId.get(watch.id) ?? []) {
        if (other.floor !== watch.floor || (other.hi !== watch.lo && other.lo !== watch.hi)) continue
        this.replace(other, [])
        watch = { ...watch, ...merged([watch, other])[0], untilMs: Math.max(watch.untilMs, other.untilMs) }
      }
      this.replace(undefined, [watch])
    }
  }

  private all(): Watch[] {
    return [...this.byId.values()].flat()
  }

  private within(span: Span): Watch[] {
    return this.all().filter((watch) => overlaps(watch, span))
  }

  private replace(old: Watch | undefined, watches: readonly Watch[]): void {
    if (old) {
      const others = this.byId.get(old.id)?.filter((watch) => watch !== old) ?? []
      if (others.length > 0) this.byId.set(old.id, others)
      else this.byId.delete(old.id)
      this.table.delete(storageKey(old))
      this.bytes -= bytesOf(old)
      this.summary = undefined
    }
    for (const watch of watches) {
      this.table.put(storageKey(watch), Watch.encode(watch))
      this.index({ ...watch })
    }
  }

  private index(watch: Watch): void {
    this.byId.set(
      watch.id,
      [...(this.byId.get(watch.id) ?? []), watch].sort((a, b) => compareKeys(a.lo, b.lo)),
    )
    this.bytes += bytesOf(watch)
    this.summary = undefined
  }

  private summarised(): { spans: Span[]; bytesMax: number; soonestMs: number } {
    if (this.summary) return this.summary
    const all = this.all()
    return (this.summary = {
      spans: merged(all),
      bytesMax: all.reduce((most, { bytesMax }) => Math.max(most, bytesMax), 0),
      soonestMs: all.reduce((soonest, { untilMs }) => Math.min(soonest, untilMs), Infinity),
    })
  }
}

/** For changes that a history has dropped. A watch that has none of their keys keeps its floor. Gives those that do not. */
export function raiseFloors(watches: readonly Watch[], dropped: readonly Change[]): Watch[] {
  const sorted = dropped.map(([key, row]) => ({ key, version: rowVersion(row) })).sort(byKey)
  return watches.filter((watch) => {
    const before = watch.floor
    for (const { version } of sorted.slice(indexFrom(sorted, watch.lo), indexFrom(sorted, watch.hi)))
      watch.floor = Math.max(watch.floor, version)
    return watch.floor > before
  })
}

export function retimeWatch(watch: Watch, convert: (timeMs: number) => number): Watch {
  return { ...watch, untilMs: convert(watch.untilMs) }
}

function clipped(watch: Watch, span: Span): Watch[] {
  return overlaps(watch, span) ? [{ ...watch, ...intersect(watch, span) }] : []
}

function storageKey({ id, lo }: Watch): string {
  return `${id}/${lo}`
}

function bytesOf({ lo, hi }: Watch): number {
  return WATCH_BYTES + lo.length + hi.length
}
