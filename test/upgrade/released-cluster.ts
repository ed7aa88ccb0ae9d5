import { onTestFailed, onTestFinished } from 'vitest'
import type { Build } from '../releases/build.js'
import { Cluster } from '../releases/cluster.js'
import { type Db, writeBulk, writeEdgeCases } from './rows.js'

/** Keys move only when a test moves them, and no replica is rebuilt while its peer is being replaced. */
const SETTINGS = ['--policy', 'off', '--repair-after', '900']

/** Released peers log each step of a handoff at this level. */
export const DEBUG_LOG = ['--log-level', 'debug']

const LOG_LINES_SHOWN = 12

/** A cluster with no peers yet that lasts as long as the running test, and shows its logs if that fails. */
export async function clusterForTest(build: Build): Promise<Cluster> {
  const cluster = await Cluster.create(build)
  onTestFinished(() => cluster.close())
  onTestFailed(() => {
    for (const { address, run } of cluster.peers) {
      console.error(`${address}, ${run.build.name}:\n${run.log.split('\n').slice(-LOG_LINES_SHOWN).join('\n')}`)
    }
  })
  return cluster
}

/** Peers of a release with a range each, full of rows, and with balancing paused. */
export async function startReleasedCluster(
  release: Build,
  size: number,
  preload?: URL,
): Promise<{ cluster: Cluster; db: Db; deletedVersions: number[] }> {
  const cluster = await clusterForTest(release)
  await cluster.add(release, { args: [...SETTINGS, ...DEBUG_LOG], preload })
  const db = await cluster.connect(release)
  await writeBulk(db)
  while (cluster.peers.length < size) await cluster.add(release, { args: DEBUG_LOG, preload })
  await cluster.ask(release, ['balance', 'pause'])
  // It returns once every range has all of its replicas.
  await cluster.ask(release, ['check'])
  return { cluster, db, deletedVersions: await writeEdgeCases(db) }
}
