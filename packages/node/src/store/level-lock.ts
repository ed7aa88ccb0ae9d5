import { mkdtemp, rm, symlink } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Level } from 'level'

/** LevelDB rotates its log file before it tries the lock. So the lock is first tried from a scratch folder. */
export async function isLocked(location: string): Promise<boolean> {
  let scratch: string | undefined
  try {
    scratch = await mkdtemp(join(tmpdir(), 'rangewave-lock-'))
    await symlink(join(location, 'LOCK'), join(scratch, 'LOCK'))
    await new Level(scratch, { createIfMissing: false }).open()
    return false
  } catch (error) {
    return isLockError(error)
  } finally {
    if (scratch !== undefined) await rm(scratch, { recursive: true, force: true })
  }
}

export function isLockError(error: unknown): boolean {
  return (error as { cause?: { code?: string } }).cause?.code === 'LEVEL_LOCKED'
}
