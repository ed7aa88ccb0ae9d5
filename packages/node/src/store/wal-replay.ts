import { DamageError, type Files, type Infer, type Random, schema } from '@rangewave/protocol'
import { decodeSegment, HEADER_BYTES, segmentName, segmentSize, type WalPosition } from './wal-frame.js'

const { message, double, uint32 } = schema

/** What each LevelDB batch records of the log. */
export const WalMark = message('WalMark', {
  salt: [1, uint32],
  segmentBytes: [2, double],
  /** No earlier segment is needed any more. */
  firstSegment: [3, double],
  /** The log was synced up to here before the batch was written. */
  end: [4, message('WalPosition', { segment: [1, double], offset: [2, double] })],
})
export type WalMark = Infer<typeof WalMark>

/** The log as a start finds it. `mark.end` is where it goes on. */
export interface Replay {
  mark: WalMark
  /** The last value of each key that was not deleted. */
  records: Map<string, { value: Uint8Array; segment: number }>
}

/** Starts an empty log, in place of any that a crash left half made. */
export async function createWal(files: Files, segmentBytes: number, random: Random): Promise<Replay> {
  await removeSegments(files, () => true)
  await files.allocate(segmentName(1), segmentSize(1, segmentBytes))
  const mark = { salt: Math.floor(random() * 2 ** 32), segmentBytes, firstSegment: 1, end: { segment: 1, offset: 0 } }
  return { mark, records: new Map() }
}

/** Reads the log, and changes nothing. Throws unless it holds all that was ever reported as synced. */
export async function replayWal(files: Files, mark: WalMark): Promise<Replay & { tornBytes: number }> {
  const records: Replay['records'] = new Map()
  for (let segment = mark.firstSegment; ; segment++) {
    const file = await files.read(segmentName(segment))
    if (!file) {
      // Batches that LevelDB has lost may have removed it.
      const orElse = segment === mark.firstSegment ? ', or LevelDB has lost writes that it had synced' : ''
      throw new DamageError(`${segmentName(segment)} is missing${orElse}`)
    }
    if (file.length < segmentSize(segment, mark.segmentBytes))
      throw new DamageError(`${segmentName(segment)} is cut short`)
    const found = decodeSegment(file, mark.salt, segment)
    for (const [key, value] of found.records) {
      if (value.length > 0) records.set(key, { value, segment })
      else records.delete(key)
    }
    if (found.isFull) continue
    const end = { segment, offset: found.end }
    if (isBefore(end, mark.end) || (await hasFrames(files, mark, segment + 1))) {
      throw new DamageError(`${segmentName(segment)} has lost its records from byte ${found.end} on`)
    }
    let last = file.length
    while (last > found.end && file[last - 1] === 0) last--
    return { mark: { ...mark, end }, records, tornBytes: last - found.end }
  }
}

/**
 * Makes a replayed log fit to go on. Its writes also sync a last frame that was read from the system's cache, after a
 * crash of the process alone.
 */
export async function trimWal(files: Files, { end, firstSegment }: WalMark, tornBytes: number): Promise<void> {
  if (end.offset === 0 && end.segment > firstSegment)
    await files.write(segmentName(end.segment - 1), 0, schema.NO_BYTES)
  await files.write(segmentName(end.segment), end.offset, Buffer.alloc(Math.max(tornBytes, HEADER_BYTES)))
  await removeSegments(files, (name) => name < segmentName(firstSegment) || name > segmentName(end.segment))
}

/** A new log holds only zeros until its store's first batch is in LevelDB. */
export async function hasBeenWritten(files: Files): Promise<boolean> {
  for (const name of await files.list('wal')) if ((await files.read(name))?.some((byte) => byte !== 0)) return true
  return false
}

async function hasFrames(files: Files, { salt }: WalMark, segment: number): Promise<boolean> {
  const file = await files.read(segmentName(segment))
  return file !== undefined && decodeSegment(file, salt, segment).end > 0
}

async function removeSegments(files: Files, isDoomed: (name: string) => boolean): Promise<void> {
  for (const name of await files.list('wal')) if (isDoomed(name)) await files.remove(name)
}

function isBefore(a: WalPosition, b: WalPosition): boolean {
  return (a.segment - b.segment || a.offset - b.offset) < 0
}
