import { expect } from 'vitest'
import type { ClusterStatus } from '../../src/index.js'
import { type Build, CURRENT } from '../releases/build.js'
import type { Cluster } from '../releases/cluster.js'
import type { Peer } from '../releases/peer.js'
import { bytes, type Db, DELETED_KEYS, hex, ROW_COUNT, rowKey, type Rows } from './rows.js'

const DIFFERENCES_SHOWN_MAX = 10

/** Reports only the first rows that differ, since a diff of thousands takes minutes. */
export function expectSameRows(actual: Rows, expected: Rows): void {
  const differences = [...new Set([...expected.keys(), ...actual.keys()])]
    .map((key) => ({ key, actual: actual.get(key), expected: expected.get(key) }))
    .filter((row) => JSON.stringify(row.actual) !== JSON.stringify(row.expected))
  expect(differences.slice(0, DIFFERENCES_SHOWN_MAX), 'rows that differ').toEqual([])
  expect([...actual.keys()].join() === [...expected.keys()].join(), 'rows come in the same order').toBe(true)
  expect(actual.size).toBeGreaterThan(ROW_COUNT / 2)
}

/** A stored version still works as a condition, and no version is given out twice, even for a deleted key. */
export async function expectVersionsRise(db: Db, rows: Rows, deletedVersions: number[]): Promise<void> {
  for (const [index, key] of DELETED_KEYS.entries()) {
    const { version } = await db.put(key, bytes('back'), { ifAbsent: true })
    expect(version, `the version of ${key}`).toBeGreaterThan(deletedVersions[index]!)
  }
  for (let index = 250; index < ROW_COUNT; index += 500) {
    const ifVersion = rows.get(hex(rowKey(index)))!.version
    const { version } = await db.put(rowKey(index), bytes('changed'), { ifVersion })
    expect(version, `the version of ${rowKey(index)}`).toBeGreaterThan(ifVersion)
  }
}

/** `check` is carried out by the peer that is asked, and compares the digests of all replicas. */
export async function expectCheckPasses(cluster: Cluster, build: Build = CURRENT, peer?: Peer): Promise<void> {
  const peers = cluster.running.length
  expect(await cluster.ask(build, ['check'], peer)).toMatchObject({ ok: true, faults: [], peers })
}

/** What a cluster knows about itself only from its data folders. */
export function storedSettings({ cluster: { id, replicas, policy }, balance: { paused } }: ClusterStatus): object {
  return { id, replicas, policy, paused }
}
