import type { ByteClient } from '@rangewave/client'
import type { Target } from './data-set.js'

/** The signal breaks off a load. */
export function clientTarget(db: ByteClient, signal?: AbortSignal): Target {
  return {
    get: async (key) => (await db.get(key)) !== undefined,
    put: (key, value) => db.put(key, value),
    putMany: (rows) => db.putMany(rows, { signal }),
    async scan(gte, lt, limit) {
      let rows = 0
      for await (const { value } of db.range({ gte, lt, limit })) if (value) rows++
      return rows
    },
  }
}
