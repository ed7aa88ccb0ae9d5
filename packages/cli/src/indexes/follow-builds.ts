import { setTimeout as sleep } from 'node:timers/promises'
import type { ByteClient } from '@rangewave/client'
import { ignoreExpected } from '@rangewave/protocol'
import { buildLine } from './index-view.js'

const POLL_MS = 250

/** Runs `work`, and meanwhile calls `show` with the progress of any index that the cluster is building. */
export async function followBuilds<Result>(
  db: ByteClient,
  show: (line: string) => void,
  work: () => Promise<Result>,
): Promise<Result> {
  const done = new AbortController()
  const polling = poll(db, show, done.signal)
  try {
    return await work()
  } finally {
    done.abort()
    await polling
  }
}

/** A failed request only skips a line of progress. The work reports a cluster that is unavailable. */
async function poll(db: ByteClient, show: (line: string) => void, signal: AbortSignal): Promise<void> {
  while (await sleep(POLL_MS, true, { signal }).catch(() => false)) {
    const indexes = await db.indexes({ signal }).catch(ignoreExpected)
    const building = indexes?.find(({ state }) => state === 'building')
    if (building?.progress) show(buildLine(building.name, building.progress))
  }
}
