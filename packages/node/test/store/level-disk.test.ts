import { spawn } from 'node:child_process'
import { once } from 'node:events'
import * as fs from 'node:fs'
import { access } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { openLevelDisk } from '../../src/store/level-disk.js'

vi.mock('node:fs/promises', { spy: true })

const MARKER = 'rangewave.json'

/** A name that ends in a slash is a folder. */
function folderWith(files: Record<string, string> = {}) {
  const folder = fs.mkdtempSync(join(tmpdir(), 'rangewave-test-'))
  onTestFinished(() => fs.rmSync(folder, { recursive: true }))
  for (const [name, text] of Object.entries(files)) {
    fs.mkdirSync(dirname(join(folder, `${name}x`)), { recursive: true })
    if (!name.endsWith('/')) fs.writeFileSync(join(folder, name), text)
  }
  return folder
}

function survey(folder: string) {
  return ['.', ...fs.readdirSync(folder, { recursive: true, encoding: 'utf8' })].sort().map((name) => {
    const { ino, mode, size, mtimeMs } = fs.statSync(join(folder, name))
    return { name, ino, mode, size, mtimeMs }
  })
}

async function expectRefused(folder: string, cause: string, path = folder) {
  const before = survey(folder)
  const message = expect.stringMatching(new RegExp(`^.*${cause}.*$`))
  await expect(openLevelDisk(path)).rejects.toMatchObject({ code: 'INVALID_ARGUMENT', message })
  expect(survey(folder)).toEqual(before)
}

test('a new folder is private, and names its format', async () => {
  const folder = join(folderWith(), 'deep', 'data')
  await (await openLevelDisk(folder)).close()
  expect(fs.readdirSync(folder).sort()).toEqual(['db', MARKER])
  expect(JSON.parse(fs.readFileSync(join(folder, MARKER), 'utf8'))).toEqual({ product: 'rangewave', format: 2 })
  expect(['.', 'db', MARKER].map((name) => fs.statSync(join(folder, name)).mode & 0o777)).toEqual([0o700, 0o700, 0o600])
})

const marked = { [MARKER]: '{"product":"rangewave","format":1}' }

test.each<[string, Record<string, string>]>([
  ['a fresh file system', { 'lost+found/': '' }],
  ['a crash while writing the marker', { [`${MARKER}.77.tmp`]: '{"prod' }],
  ['a crash after the marker', marked],
  ['a crash while LevelDB was being made', { ...marked, 'db/LOCK': '', 'db/LOG': '', 'db/MANIFEST-000001': 'x' }],
])('opens the folder left by %s', async (_, files) => {
  const disk = await openLevelDisk(folderWith(files))
  await disk.write(new Map([['key', Buffer.from('value')]]))
  expect(String(disk.get('key'))).toBe('value')
  await disk.close()
})

test.each<[Record<string, string>, string]>([
  [{ 'notes.txt': 'mine' }, "not Rangewave's"],
  [{ 'db/CURRENT': 'MANIFEST-000002\n' }, "not Rangewave's"],
  [{ [MARKER]: 'null' }, 'damaged'],
  [{ [MARKER]: '{"product":"other","format":1}' }, 'damaged'],
  [{ [MARKER]: '{"product":"rangewave","format":3}' }, 'has format 3.*upgrade'],
  [{ [MARKER]: '{"product":"rangewave","format":1}', left: '' }, 'has left'],
])('refuses %j, and leaves it as it was', (files, cause) => expectRefused(folderWith(files), cause))

test.each(['file', 'file/under'])('refuses the path %s', (path) => {
  const folder = folderWith({ file: 'mine' })
  return expectRefused(folder, 'is a file', join(folder, path))
})

// The system's answer is mocked because root may write anywhere.
test('refuses a folder that is not writable', () => {
  vi.mocked(access).mockRejectedValueOnce(Object.assign(new Error('denied'), { code: 'EACCES' }))
  return expectRefused(folderWith(), 'not writable')
})

test('leaves a database that has lost its CURRENT file closed, rather than start it afresh', async () => {
  const folder = folderWith()
  const disk = await openLevelDisk(folder)
  await disk.write(new Map([['key', Buffer.from('value')]]))
  await disk.close()
  fs.rmSync(join(folder, 'db', 'CURRENT'))
  const before = survey(folder)
  const damaged = await openLevelDisk(folder)
  await damaged.close()
  expect([damaged.damage, survey(folder)]).toEqual(['db/CURRENT is missing', before])
})

test('refuses a folder that this process has open', async () => {
  const folder = folderWith()
  const disk = await openLevelDisk(folder)
  await expectRefused(folder, 'in use', `${folder}/.`)
  await disk.close()
})

test('refuses a folder that another process has open, until that is killed', async () => {
  const folder = folderWith(marked)
  const script = `
    const db = new (require('level').Level)(process.argv[1])
    db.put('key', 'value', { sync: true }).then(() => console.log('open'))
    process.stdin.on('end', () => db.close()).resume()`
  const holder = spawn(process.execPath, ['--input-type=commonjs', '--eval', script, join(folder, 'db')])
  onTestFinished(() => void holder.kill())
  await once(holder.stdout, 'data')
  await expectRefused(folder, 'in use')
  holder.kill('SIGKILL')
  await once(holder, 'exit')
  const disk = await openLevelDisk(folder)
  expect(String(disk.get('key'))).toBe('value')
  await disk.close()
})
