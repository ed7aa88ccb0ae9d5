import type { Client, Entry } from '@rangewave/client'
import { EVERYTHING, pagesOf, sum } from '@rangewave/protocol'
import { collect, type SimCluster } from '@rangewave/sim'

export const keysOf = async (rows: AsyncIterable<Entry>) => (await collect(rows)).map(({ key }) => key)

export const putDocs = (db: Client, docs: Record<string, unknown>) =>
  db.putMany(Object.entries(docs).map(([key, doc]) => ({ key, value: JSON.stringify(doc) })))

export const primariesOf = (cluster: SimCluster) => cluster.components().flatMap(({ replicas }) => replicas.primaries())

export async function countEntries(cluster: SimCluster) {
  const pages = primariesOf(cluster).map(({ replica }) =>
    collect(pagesOf(replica.range.entries.scan(EVERYTHING, false))),
  )
  return sum((await Promise.all(pages)).flat().map(({ length }) => length))
}

/** Rows from `m1000` on, whose field `n` counts them. */
export const numberedDocs = (count: number) =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => [`m${1000 + n}`, { n }]))
