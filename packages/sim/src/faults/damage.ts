import { pick, type Random } from '@rangewave/protocol'
import type { Drive } from '../world/drive.js'
import { SimFile } from '../world/file.js'

/** What a stopped peer's disk can suffer. The peer must find each as it starts, or else be none the worse for it. */
const HARMS: Record<string, (drive: Drive, random: Random) => void> = {
  'a flipped bit in a file': (drive, random) =>
    rewrite(drive, random, (bytes, at) =>
      bytes.fill(bytes.readUInt8(at) ^ (1 << Math.floor(random() * 8)), at, at + 1),
    ),
  'a bad block in a file': (drive, random) =>
    rewrite(drive, random, (bytes, at) => bytes.fill(0xa5, at, Math.min(bytes.length, at + 512))),
  'a cut file': (drive, random) => rewrite(drive, random, (bytes, at) => bytes.subarray(0, at)),
  'a deleted file': (drive, random) => drive.files.delete(pick(random, [...drive.files.keys()]) ?? ''),
  'a bad table': (drive) => (drive.damage = 'a table has a bad block'),
  'a hole in the log of LevelDB': (drive, random) => drive.loseBatches(1 + Math.floor(random() * 3), 1),
  'a cut log of LevelDB': (drive, random) => drive.loseBatches(0, 2 + Math.floor(random() * 2)),
}

export const DAMAGE_KINDS = Object.keys(HARMS)

export function damageDrive(drive: Drive, kind: string, random: Random): void {
  HARMS[kind]?.(drive, random)
}

/** Flips a bit in the value of a key, as if in a block that a compaction has since given a new CRC. */
export function damageRow({ rows }: Drive, key: string, random: Random): void {
  const value = Buffer.from(rows.get(key) ?? [])
  const at = Math.floor(random() * value.length)
  rows.set(key, value.fill(value.readUInt8(at) ^ (1 << Math.floor(random() * 8)), at, at + 1))
}

/** Changes one of the files, at a place among the bytes that were written. */
function rewrite({ files }: Drive, random: Random, change: (bytes: Buffer, at: number) => Buffer): void {
  const [name, file] = pick(random, [...files]) ?? []
  if (name === undefined || !file) return
  const bytes = file.read()
  const written = bytes.findLastIndex((byte) => byte !== 0) + 1
  // The last frame of the log is where damage is hardest to tell from a crash.
  const at = random() < 0.3 ? written - 1 - random() * 64 : random() * written
  files.set(name, SimFile.of(change(bytes, Math.max(0, Math.floor(at)))))
}
