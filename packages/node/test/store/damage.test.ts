import * as fs from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { systemClock } from '@rangewave/client'
import { DamageError, DEFAULT_TUNABLES, EVERYTHING, hashText, prefixed, readAll } from '@rangewave/protocol'
import { openLevelDisk } from '../../src/store/level-disk.js'
import { isSoundTable } from '../../src/store/level-formats.js'
import { openStore } from '../../src/store/open-store.js'

const root = fs.mkdtempSync(join(tmpdir(), 'rangewave-damage-'))
const sound = join(root, 'sound')
const TUNABLES = { ...DEFAULT_TUNABLES, walSegmentBytes: 8192 }
const ROWS = Array.from({ length: 900 }, (_, n) => [`${1000 + n}`, `${hashText(`${n}`)} ${'pad '.repeat(8)}`] as const)
const ENTRIES = Array.from({ length: 9 }, (_, n) => `entry${n}`)

async function open(folder: string) {
  const disk = await openLevelDisk(folder)
  const store = await openStore({ disk, clock: systemClock, random: () => 0.5 }, TUNABLES, () => {}).catch(
    async (error) => {
      await disk.close()
      throw error
    },
  )
  return { disk, store, close: () => store.stop().then(() => disk.close()) }
}

/** Rows in two tables and in LevelDB's log, and entries in several segments, the last of them after the last batch. */
beforeAll(async () => {
  for (let life = 0; life < 3; life++) {
    const { store, close } = await open(sound)
    for (let batch = 3 * life; batch < 3 * life + 3; batch++) {
      for (const [key, value] of ROWS.slice(100 * batch, 100 * batch + 100)) store.put(`r${key}`, Buffer.from(value))
      await store.synced()
      store.wal.put(ENTRIES[batch]!, Buffer.alloc(2000, batch + 1))
      await new Promise<void>((resolve) => store.wal.whenSynced(resolve))
    }
    await close()
  }
})
afterAll(() => fs.rmSync(root, { recursive: true }))

const filesOf = (folder: string) =>
  fs
    .readdirSync(folder, { recursive: true, encoding: 'utf8' })
    .filter((name) => fs.statSync(join(folder, name)).isFile())

function copyOfSound() {
  const folder = fs.mkdtempSync(join(root, 'copy-'))
  fs.cpSync(sound, folder, { recursive: true })
  return folder
}

/** `whole` if the store opens with all that it held, and `found` if it is refused as damaged. */
async function outcomeOf(folder: string) {
  const opened = await open(folder).catch((error) => {
    // A flipped bit in the marker's one digit cannot be told from a newer format.
    if (!/has format [36]/.test(error.message)) expect(error).toBeInstanceOf(DamageError)
  })
  if (!opened) return 'found'
  const { store, close } = opened
  try {
    expect((await readAll(prefixed(store, 'r'))).map(([key, value]) => [key, `${Buffer.from(value)}`])).toEqual(ROWS)
    expect(ROWS.filter(([key]) => !store.get(`r${key}`))).toEqual([])
    expect(ENTRIES.map((key) => store.wal.restore(key)?.[0])).toEqual(ENTRIES.map((_, n) => n + 1))
    return 'whole'
  } finally {
    await close()
  }
}

test.each<[string, (bytes: Buffer, at: number) => Buffer | undefined]>([
  ['a flipped bit', (bytes, at) => bytes.fill(bytes[at]! ^ (1 << (at % 8)), at, at + 1)],
  ['a bad block', (bytes, at) => bytes.fill(0xa5, at, Math.min(bytes.length, at + 512))],
  ['a cut', (bytes, at) => bytes.subarray(0, at)],
  ['a deletion', () => undefined],
])('%s in any file of a stopped store is found, or does no harm', async (_, harm) => {
  const found = new Set<string>()
  for (const name of filesOf(sound).filter((each) => each !== 'db/LOCK')) {
    const written = fs.readFileSync(join(sound, name)).findLastIndex((byte) => byte !== 0)
    for (const share of harm.length > 0 && written > 0 ? [0.02, 0.5, 0.97] : [0]) {
      const folder = copyOfSound()
      const harmed = harm(fs.readFileSync(join(folder, name)), Math.floor(share * Math.max(0, written)))
      if (harmed) fs.writeFileSync(join(folder, name), harmed)
      else fs.rmSync(join(folder, name))
      if ((await outcomeOf(folder)) === 'found') found.add(name.replace(/\d+/, ''))
    }
  }
  found.delete('rangewave.json')
  expect([...found].sort()).toEqual(['db/.ldb', 'db/.log', 'db/CURRENT', 'db/MANIFEST-', 'wal/.wal'])
})

test.each<[string, RegExp, (bytes: Buffer) => Buffer]>([
  ['a manifest that has lost its last edit', /MANIFEST/, (bytes) => bytes.subarray(0, -20)],
  ["a hole in LevelDB's log", /\.log$/, (bytes) => bytes.fill(0xa5, 200, 201)],
])('%s is found before LevelDB can delete a file', async (_, pattern, harm) => {
  const folder = copyOfSound()
  const before = filesOf(folder)
  const path = join(
    folder,
    before.find((name) => pattern.test(name))!,
  )
  fs.writeFileSync(path, harm(fs.readFileSync(path)))
  const disk = await openLevelDisk(folder)
  await disk.close()
  expect([disk.damage, filesOf(folder)]).toEqual([expect.any(String), before])
})

test('a flipped bit in a table is seen wherever it is, but for the padding of its footer', () => {
  const table = fs.readFileSync(
    join(
      sound,
      filesOf(sound).find((name) => name.endsWith('.ldb'))!,
    ),
  )
  expect(isSoundTable(table)).toBe(true)
  const unseen = [...table.keys()].filter((at) => isSoundTable(Buffer.from(table).fill(table[at]! ^ 16, at, at + 1)))
  expect(unseen.filter((at) => table[at] !== 0 || at < table.length - 48)).toEqual([])
})

test.each([1, 7, 1000])(
  'a block that goes bad under an open store ends a scan in pages of %i, with no row skipped',
  async (size) => {
    const folder = copyOfSound()
    const { disk, close } = await open(folder)
    const path = join(
      folder,
      filesOf(folder)
        .filter((name) => name.endsWith('.ldb'))
        .sort()[1]!,
    )
    // The block then claims to unpack to far more than it holds.
    const file = fs.openSync(path, 'r+')
    fs.writeSync(file, Buffer.alloc(64, 0x7f), 0, 64, Math.floor(fs.statSync(path).size / 2))
    fs.closeSync(file)
    const cursor = disk.scan({ lo: 'r', hi: EVERYTHING.hi }, false)
    const keys: string[] = []
    const reading = (async () => {
      for (let page; (page = await cursor.next(size)).length > 0;) keys.push(...page.map(([key]) => key.slice(1)))
    })()
    await expect(reading).rejects.toThrow(DamageError)
    expect(keys).toEqual(ROWS.slice(0, keys.length).map(([key]) => key))
    await expect(disk.verify(async () => {})).rejects.toThrow('has a bad block')
    await cursor.close().then(close)
  },
)
