import {
  type Changes,
  contains,
  type Cursor,
  CURSOR_PAGE_BYTES,
  DamageError,
  type Disk,
  getEach,
  invariant,
  type Pair,
  type Random,
  type Span,
  type Values,
  type View,
} from '@rangewave/protocol'
import { applyChanges, type DiskSettings, type Drive } from './drive.js'
import { SimFiles } from './files.js'
import { drawMs } from './random.js'
import type { ProcessState, Scheduler } from './scheduler.js'

export const DISK_FAILURE = 'simulated disk failure'

interface Write {
  changes: ReadonlyMap<string, Uint8Array | undefined>
  /** As in LevelDB, readers may see a write before its caller hears of it. */
  visibleAtMs: number
}

/** One process's handle on its machine's drive. */
export class SimDisk implements Disk {
  readonly files: SimFiles
  private underWay: Write | undefined
  /** What a crash may keep of each sync that is under way. */
  private readonly unsynced = new Set<() => void>()
  private writeEndsAtMs = 0
  private open = true

  constructor(
    private readonly scheduler: Scheduler,
    private readonly processState: ProcessState,
    private readonly random: Random,
    private readonly settings: DiskSettings,
    private readonly drive: Drive,
  ) {
    const read = (): Promise<void> => this.wait(drawMs(random, settings.read))
    this.files = new SimFiles(
      drive.files,
      { read, sync: (apply, tear) => this.sync(this.syncMs(), apply, tear) },
      random,
    )
  }

  freeBytes(): number {
    return this.drive.freeBytes
  }

  get damage(): string | undefined {
    return this.drive.damage
  }

  get(key: string): Uint8Array | undefined {
    this.checkOpen()
    const early = this.visibleChanges()
    return early?.has(key) ? early.get(key) : this.drive.rows.get(key)
  }

  getMany(keys: readonly string[], bytesMax: number): Values | Promise<Values> {
    const { random, settings } = this
    const values = getEach(this, keys, bytesMax)
    return random() < settings.slowReadChance
      ? this.wait(10 * drawMs(random, settings.read)).then(() => values)
      : values
  }

  scan(span: Span, reverse: boolean): Cursor {
    return this.view().scan(span, reverse)
  }

  view(): View {
    this.checkOpen()
    const rows = this.drive.rows.clone()
    const early = this.visibleChanges()
    if (early) applyChanges(rows, early)
    let open = true
    const checked = (): typeof rows => {
      invariant(open, 'a closed view is not read')
      return rows
    }
    return {
      get: (key) => checked().get(key),
      scan: ({ lo, hi }, reverse) =>
        this.cursor(reverse ? checked().entriesReversed(hi, undefined, true) : checked().entries(lo), { lo, hi }),
      close: () => {
        open = false
        return this.wait(0)
      },
    }
  }

  async write(given: Changes): Promise<void> {
    this.checkOpen()
    invariant(!this.underWay, 'a disk takes one write at a time')
    const changes = new Map([...given].map(([key, value]) => [key, value && Buffer.from(value)]))
    const tookMs = this.syncMs()
    // A quarter show at once, half on the way, and a quarter only when they are done.
    const visibleAtMs = this.scheduler.nowMs + tookMs * (2 * this.random() - 0.5)
    this.underWay = { changes, visibleAtMs: this.drive.failsNextWrite ? Infinity : visibleAtMs }
    await this.sync(tookMs, () => this.drive.apply(changes)).finally(() => (this.underWay = undefined))
  }

  async verify(pace: (bytes: number) => Promise<void>): Promise<void> {
    await pace(this.drive.rows.size)
    if (this.drive.damage !== undefined) throw new DamageError(this.drive.damage)
  }

  async quarantine(): Promise<string> {
    await this.sync(this.syncMs(), () => this.drive.quarantine())
    return `damaged/${this.drive.quarantined}`
  }

  async removeQuarantine(): Promise<void> {
    await this.wait(drawMs(this.random, this.settings.write))
    this.drive.quarantined--
  }

  async setAside(name: string, bytes: AsyncIterable<Uint8Array>): Promise<string> {
    const chunks: Uint8Array[] = []
    for await (const chunk of bytes) chunks.push(chunk)
    await this.wait(drawMs(this.random, this.settings.write))
    this.drive.setAside.set(name, Buffer.concat(chunks))
    return name
  }

  async compact(): Promise<void> {
    this.checkOpen()
    await this.wait(drawMs(this.random, this.settings.write))
  }

  async close(): Promise<void> {
    this.open = false
    await new Promise<void>((resolve) => this.scheduler.at(this.writeEndsAtMs, resolve, this.processState))
  }

  crash(): void {
    for (const keep of this.unsynced) if (this.random() < this.settings.keepUnsyncedChance) keep()
  }

  private syncMs(): number {
    const { random, settings, drive } = this
    const slowMs = drive.slowSyncMs > 0 ? drive.slowSyncMs * (0.8 + 0.4 * random()) : 0
    return slowMs + drawMs(random, random() < settings.slowSyncChance ? settings.slowSync : settings.write)
  }

  private async sync(tookMs: number, apply: () => void, tear = apply): Promise<void> {
    this.checkOpen()
    const { drive } = this
    const fails = drive.failsNextWrite && this.processState.alive
    if (fails) drive.failsNextWrite = false
    else this.unsynced.add(tear)
    this.writeEndsAtMs = Math.max(this.writeEndsAtMs, this.scheduler.nowMs + tookMs)
    await this.wait(tookMs)
    if (fails) throw new Error(DISK_FAILURE)
    this.unsynced.delete(tear)
    apply()
  }

  private cursor(pairs: Iterator<Pair>, span: Span): Cursor {
    const { random, settings } = this
    let reading = false
    let open = true
    return {
      next: async (pairsMax) => {
        this.checkOpen()
        invariant(open && !reading, 'a cursor takes one call at a time, and none once closed')
        reading = true
        await this.wait(drawMs(random, settings.read))
        reading = false
        const short = random() < settings.shortPageChance
        return readPage(pairs, span, short ? 1 + Math.floor(random() * Math.min(pairsMax, 16)) : pairsMax)
      },
      close: () => {
        open = false
        return this.wait(0)
      },
    }
  }

  private visibleChanges(): Write['changes'] | undefined {
    return this.underWay && this.underWay.visibleAtMs <= this.scheduler.nowMs ? this.underWay.changes : undefined
  }

  private wait(delayMs: number): Promise<void> {
    return new Promise((resolve) => this.scheduler.after(delayMs, resolve, this.processState))
  }

  private checkOpen(): void {
    invariant(this.open, 'a closed disk is not used')
  }
}

function readPage(pairs: Iterator<Pair>, span: Span, pairsMax: number): Pair[] {
  const page: Pair[] = []
  for (let bytes = 0; page.length < pairsMax && bytes < CURSOR_PAGE_BYTES;) {
    const next = pairs.next()
    if (next.done || !contains(span, next.value[0])) break
    page.push(next.value)
    bytes += next.value[0].length + next.value[1].length
  }
  return page
}
