import { open } from 'node:fs/promises'

/** Makes a folder's entries durable, where the system lets us open it: Windows does not, nor every parent. */
export async function syncFolder(directory: string): Promise<void> {
  const folder = await open(directory, 'r').catch(() => undefined)
  try {
    if (process.platform !== 'win32') await folder?.sync()
  } finally {
    await folder?.close()
  }
}
