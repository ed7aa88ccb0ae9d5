import { ignoreExpected, invalid } from '@rangewave/protocol'
import { AbstractSnapshot } from 'abstract-level'
import type { ByteClient } from '../api/client.js'
import type { SnapshotRangeOptions } from '../input/options.js'
import type { Snapshot } from '../snapshot/snapshot.js'
import { keepAlive } from '../system/keep-alive.js'

/** What a read goes to. */
export type LevelSource = Pick<ByteClient, 'getMany'> & {
  range(options: SnapshotRangeOptions): ReturnType<ByteClient['range']>
  keys(options: SnapshotRangeOptions): ReturnType<ByteClient['keys']>
}

/** The package's types do not show the constructor. */
const Base = AbstractSnapshot as unknown as new (options: object) => AbstractSnapshot

/** Level makes a snapshot at once, where a cluster takes a moment. Its reads, and its database's writes, wait for that. */
export class LevelSnapshot extends Base {
  constructor(
    options: object,
    readonly opened: Promise<Snapshot<Uint8Array, Uint8Array>>,
  ) {
    super(options)
    // Only a read is told of a failure.
    opened.catch(ignoreExpected)
  }

  async _close(): Promise<void> {
    await keepAlive(this.opened.then((snapshot) => snapshot.close(), ignoreExpected))
  }
}

export async function sourceOf(client: ByteClient, { snapshot }: { snapshot?: unknown }): Promise<LevelSource> {
  if (snapshot === undefined || snapshot === null) return client
  if (snapshot instanceof LevelSnapshot) return snapshot.opened
  throw invalid('snapshot must come from db.snapshot() of a RangewaveLevel')
}
