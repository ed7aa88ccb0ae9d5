import {
  type Changes,
  contains,
  type Cursor,
  CURSOR_PAGE_BYTES,
  type Disk,
  invariant,
  type Pair,
  type Random,
  type Span,
} from '@rangewave/protocol'
import { applyChanges, type DiskSettings, type Drive } from './drive.js'
import { drawMs } from './random.js'
import type { ProcessState, Scheduler } from './scheduler.js'

interface Write {
  changes: Changes
  /** As in LevelDB, readers may see a write before its caller hears of it. */
  visibleAtMs: number
}

/** One process's handle on its machine's drive. */
export class SimDisk implements Disk {
  private underWay: Write | undefined
  private writeEndsAtMs = 0
  private open = true

  constructor(
    private readonly scheduler: Scheduler,
    private readonly processState: ProcessState,
    private readonly random: Random,
    private readonly settings: DiskSettings,
    private readonly drive: Drive,
  ) {}

  get(key: string): Uint8Array | undefined {
    this.checkOpen()
    const early = this.visibleChanges()
    return early?.has(key) ? early.get(key) : this.drive.rows.get(key)
  }

  scan({ lo, hi }: Span, reverse: boolean): Cursor {
    this.checkOpen()
    const snapshot = this.drive.rows.clone()
    const early = this.visibleChanges()
    if (early) applyChanges(snapshot, early)
    return this.cursor(reverse ? snapshot.entriesReversed(hi, undefined, true) : snapshot.entries(lo), { lo, hi })
  }

  async write(given: Changes): Promise<void> {
    this.checkOpen()
    invariant(!this.underWay, 'a disk takes one write at a time')
    const { random, settings, drive } = this
    const slowMs = drive.slowSyncMs > 0 ? drive.slowSyncMs * (0.8 + 0.4 * random()) : 0
    const tookMs = slowMs + drawMs(random, random() < settings.slowSyncChance ? settings.slowSync : settings.write)
    const changes = new Map<string, Uint8Array | undefined>()
    const fails = drive.failsNextWrite && this.processState.alive
    if (fails) drive.failsNextWrite = false
    else for (const [key, value] of given) changes.set(key, value && Buffer.from(value))
    // A quarter show at once, half on the way, and a quarter only when they are done.
    this.underWay = { changes, visibleAtMs: this.scheduler.nowMs + tookMs * (2 * random() - 0.5) }
    this.writeEndsAtMs = this.scheduler.nowMs + tookMs
    await this.wait(tookMs)
    this.underWay = undefined
    if (fails) throw new Error('simulated disk failure')
    applyChanges(drive.rows, changes)
  }

  async setAside(name: string, bytes: AsyncIterable<Uint8Array>): Promise<string> {
    const chunks: Uint8Array[] = []
    for await (const chunk of bytes) chunks.push(chunk)
    await this.wait(drawMs(this.random, this.settings.write))
    this.drive.files.set(name, Buffer.concat(chunks))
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
    if (this.underWay && this.random() < this.settings.keepUnsyncedChance) {
      applyChanges(this.drive.rows, this.underWay.changes)
    }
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

  private visibleChanges(): Changes | undefined {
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
