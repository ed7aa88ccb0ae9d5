import { constants, existsSync } from 'node:fs'
import { access, chmod, mkdir, open, readdir, readFile, rename, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { invalid, messageOf, RangewaveError } from '@rangewave/protocol'
import { decodeIdentity, IDENTITY_FILE } from './identity-file.js'
import { syncFolder } from './sync-folder.js'

const PRODUCT = 'rangewave'
const DISK_FORMAT = 2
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
export async function claimFolder(directory: string): Promise<{ location: string; needsMigration: boolean }> {
  try {
    await mkdir(directory, { recursive: true, mode: 0o700 })
    await access(directory, constants.R_OK | constants.W_OK | constants.X_OK)
    const names = await readdir(directory)
    const marker = names.includes(MARKER) ? parseMarker(await readMarker(directory)) : undefined
    const { product, format, migrating } = marker ?? {}
    if (product === PRODUCT && typeof format === 'number' && format > DISK_FORMAT) {
      throw folderError(directory, `has format ${format}, and this version reads ${DISK_FORMAT}: upgrade Rangewave`)
    }
    const isMarked = product === PRODUCT && (format === 1 || format === DISK_FORMAT)
    if (!isMarked) {
      await checkUnmarked(directory, names)
      await writeMarker(directory)
    }
    if (hasLeft(directory)) throw folderError(directory, 'is of a peer that has left: join with an empty one')

    // LevelDB's own files are readable by all, and one of them holds the peer's private key.
    const location = join(directory, 'db')
    if (await mkdir(location, { recursive: true, mode: 0o700 })) await syncFolder(directory)
    await access(location, constants.W_OK)
    return { location, needsMigration: isMarked && (format === 1 || migrating === true) }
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

/** A folder with no sound marker is ours if it is empty, or has a sound identity file. */
async function checkUnmarked(directory: string, names: string[]): Promise<void> {
  if (names.every((name) => name === 'lost+found' || MARKER_DRAFT.test(name))) return
  if (decodeIdentity(await readFile(join(directory, IDENTITY_FILE)).catch(() => undefined))) return
  const complaint = names.includes(MARKER)
    ? `has a ${MARKER} that is damaged or not Rangewave's: choose another with --data`
    : "holds files that are not Rangewave's: choose an empty folder with --data"
  throw folderError(directory, complaint)
}

/** One that lies on a bad block reads as empty. */
function readMarker(directory: string): Promise<string> {
  return readFile(join(directory, MARKER), 'utf8').catch((error: NodeJS.ErrnoException) => {
    if (error.code === 'EIO') return ''
    throw error
  })
}

function parseMarker(text: string): { product?: unknown; format?: unknown; migrating?: unknown } {
  try {
    return { ...(JSON.parse(text) as object) }
  } catch {
    return {}
  }
}

export async function writeMarker(directory: string, state: { migrating?: true } = {}): Promise<void> {
  // A mounted volume may belong to another user. `db` is private either way.
  await chmod(directory, 0o700).catch(() => undefined)
  const draft = join(directory, `${MARKER}.${process.pid}.tmp`)
  const file = await open(draft, 'w', 0o600)
  try {
    await file.writeFile(`${JSON.stringify({ product: PRODUCT, format: DISK_FORMAT, ...state })}\n`)
    await file.sync()
  } finally {
    await file.close()
  }
  await rename(draft, join(directory, MARKER))
  await syncFolder(directory)
  await syncFolder(dirname(directory))
}
