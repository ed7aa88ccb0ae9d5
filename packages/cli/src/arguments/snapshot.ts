import type { Bounds, ByteClient } from '@rangewave/client'
import { SNAPSHOT_LIFE_MS_MAX } from '@rangewave/protocol'
import { Option } from 'commander'
import { withStopHandler } from '../terminal/signals.js'

export interface SnapshotOption {
  snapshot?: boolean
}

/** The scans that a client and a snapshot have in common. */
export type RowSource = Pick<Awaited<ReturnType<ByteClient['snapshot']>>, 'range' | 'keys'>

export function snapshotOption(): Option {
  return new Option('--snapshot', 'read the rows as they are at one moment; it must end within an hour')
}

/**
 * Runs `read` on a snapshot of the bounds. The snapshot is closed even if a signal ends the process, since the peers would
 * otherwise keep it until they notice that its reader has gone.
 */
export async function withSnapshot(
  db: ByteClient,
  bounds: Bounds,
  read: (source: RowSource) => Promise<void>,
): Promise<void> {
  const snapshot = await db.snapshot({ ...bounds, ttl: SNAPSHOT_LIFE_MS_MAX })
  await withStopHandler(
    (signal) => void snapshot.close().finally(() => process.kill(process.pid, signal)),
    () => read(snapshot).finally(() => snapshot.close()),
  )
}
