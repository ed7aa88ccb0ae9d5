import { mkdtempSync, readdirSync, renameSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { systemClock, systemRandom } from '@rangewave/client'
import { DEFAULT_TUNABLES, type Disk, SILENT_LOG } from '@rangewave/protocol'
import { openDisk } from '../../src/daemon/open-disk.js'
import { dropStore } from '../../src/network/drop-store.js'
import { openStore } from '../../src/store/open-store.js'

const CRASH = new Error('a crash')

const CRASHES: Record<string, (disk: Disk, folder: string) => void> = {
  'before the store is moved': (disk) => vi.spyOn(disk, 'quarantine').mockRejectedValue(CRASH),
  'between the moves of db and wal': (disk, folder) =>
    vi.spyOn(disk, 'quarantine').mockImplementation(async () => {
      await disk.close()
      renameSync(join(folder, 'db'), join(folder, 'moved'))
      throw CRASH
    }),
  'before the moved store is deleted': (disk) => vi.spyOn(disk, 'removeQuarantine').mockRejectedValue(CRASH),
}

test.each(Object.entries(CRASHES))(
  'a drop that crashes %s ends in a new store, and keeps the old files',
  async (_, crash) => {
    const folder = mkdtempSync(join(tmpdir(), 'rangewave-test-'))
    onTestFinished(() => rmSync(folder, { recursive: true }))
    /** Gives the stopped store's disk, and what it had before `value`. */
    async function runWith(value: string) {
      const disk = await openDisk(folder, undefined, SILENT_LOG)
      const ports = { disk, clock: systemClock, random: systemRandom }
      const store = await openStore(ports, DEFAULT_TUNABLES, expect.unreachable)
      const before = store.get('key')
      store.put('key', Buffer.from(value))
      await store.synced()
      await store.stop()
      return { disk, before: before && Buffer.from(before).toString() }
    }

    const { disk } = await runWith('old')
    crash(disk, folder)
    await expect(dropStore(disk)).rejects.toBe(CRASH)
    await disk.close()

    for (const expected of [undefined, 'new']) {
      const run = await runWith('new')
      await run.disk.close()
      expect(run.before).toBe(expected)
    }
    expect(readdirSync(join(folder, 'damaged'))).toEqual(['1'])
  },
)
