import type { Bounds, ByteClient, Snapshot } from '@rangewave/client'
import { SNAPSHOT_LIFE_MS_MAX } from '@rangewave/protocol'

export type ByteSnapshot = Snapshot<Uint8Array, Uint8Array>

/**
 * Opens a snapshot for one response, and closes it however `read` ends. The opening takes no signal: a snapshot that
 * was abandoned half open could not be closed, and the peers would keep its rows until it lapsed.
 */
export async function withSnapshot<T>(
  db: ByteClient,
  bounds: Bounds,
  read: (snapshot: ByteSnapshot) => Promise<T>,
): Promise<T> {
  const snapshot = await db.snapshot({ ...bounds, ttl: SNAPSHOT_LIFE_MS_MAX })
  try {
    return await read(snapshot)
  } finally {
    await snapshot.close()
  }
}
