import { constants, existsSync } from 'node:fs'
import { access, chmod, mkdir, open, readdir, readFile, rename, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { invalid, messageOf, RangewaveError } from '@rangewave/protocol'

const PRODUCT = 'rangewave'
const DISK_FORMAT = 1
const MARKER = 'rangewave.json'
/** The marker is written under such a name first, so a crash leaves either a whole marker or only this. */
const MARKER_DRAFT = /^rangewave\.json\.\d+\.tmp$/

/** An empty file in the folder of a peer that has left for good. docker/scale.sh looks for it. */
const LEFT = 'left'

const NOT_WRITABLE = 'is not writable: mend its permissions, or choose another with --data'
const NOT_A_FOLDER = 'is a file, or lies under one: choose a folder with --data'
const FAULTS: Record<string, string> = {
  EACCES: NOT_WRITABLE,
  EPERM: NOT_WRITABLE,
  EROFS: NOT_WRITABLE,
  EEXIST: NOT_A_FOLDER,
  ENOTDIR: NOT_A_FOLDER,
}

export function folderError(directory: string, complaint: string, cause?: unknown): RangewaveError {
  const line = `the data folder ${JSON.stringify(directory)} ${complaint.replace(/\s+/g, ' ')}`
  return invalid(line, { cause })
}

/** Makes a missing or empty folder ours, refuses one that is not, and returns where its LevelDB lies. */
export async function claimFolder(directory: string): Promise<string> {
  try {
    await mkdir(directory, { recursive: true, mode: 0o700 })
    await access(directory, constants.R_OK | constants.W_OK | constants.X_OK)
    const names = await readdir(directory)
    if (names.includes(MARKER)) checkMarker(directory, await readFile(join(directory, MARKER), 'utf8'))
    else if (names.every((name) => name === 'lost+found' || MARKER_DRAFT.test(name))) await writeMarker(directory)
    else throw folderError(directory, "holds files that are not Rangewave's: choose an empty folder with --data")
    if (hasLeft(directory)) throw folderError(directory, 'is of a peer that has left: join with an empty one')

    // LevelDB's own files are readable by all, and one of them holds the peer's private key.
    const location = join(directory, 'db')
    if (await mkdir(location, { recursive: true, mode: 0o700 })) await syncFolder(directory)
    await access(location, constants.W_OK)
    checkDatabase(directory, await readdir(location))
    return location
  } catch (error) {
    if (error instanceof RangewaveError) throw error
    const fault = FAULTS[(error as NodeJS.ErrnoException).code ?? '']
    throw folderError(directory, fault ?? `cannot be used: ${messageOf(error)}`, error)
  }
}

/** After this, no peer starts on the folder again. */
export async function markLeft(directory: string): Promise<void> {
  await writeFile(join(directory, LEFT), '')
  await syncFolder(directory)
}

export function hasLeft(directory: string): boolean {
  return existsSync(join(directory, LEFT)) && existsSync(join(directory, MARKER))
}

function checkMarker(directory: string, text: string): void {
  const { product, format } = parseMarker(text)
  if (product === PRODUCT && format === DISK_FORMAT) return
  if (product === PRODUCT && typeof format === 'number' && format > DISK_FORMAT) {
    throw folderError(directory, `has format ${format}, and this version reads ${DISK_FORMAT}: upgrade Rangewave`)
  }
  throw folderError(directory, `has a ${MARKER} that is damaged or not Rangewave's: choose another with --data`)
}

/** Without its CURRENT file, LevelDB would start afresh and delete the tables that it finds. */
function checkDatabase(directory: string, names: string[]): void {
  if (names.includes('CURRENT') || !names.some((name) => /\.(ldb|log)$/.test(name))) return
  throw folderError(directory, 'is damaged (db/CURRENT is missing): set it aside, and join with an empty one')
}

function parseMarker(text: string): { product?: unknown; format?: unknown } {
  try {
    return { ...(JSON.parse(text) as object) }
  } catch {
    return {}
  }
}

async function writeMarker(directory: string): Promise<void> {
  // A mounted volume may belong to another user. `db` is private either way.
  await chmod(directory, 0o700).catch(() => undefined)
  const draft = join(directory, `${MARKER}.${process.pid}.tmp`)
  const file = await open(draft, 'w', 0o600)
  try {
    await file.writeFile(`${JSON.stringify({ product: PRODUCT, format: DISK_FORMAT })}\n`)
    await file.sync()
  } finally {
    await file.close()
  }
  await rename(draft, join(directory, MARKER))
  await syncFolder(directory)
  await syncFolder(dirname(directory))
}

/** Makes a folder's entries durable, where the system lets us open it: Windows does not, nor every parent. */
export async function syncFolder(directory: string): Promise<void> {
  const folder = await open(directory, 'r').catch(() => undefined)
  try {
    if (process.platform !== 'win32') await folder?.sync()
  } finally {
    await folder?.close()
  }
}
