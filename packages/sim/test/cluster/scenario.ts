import { expect } from 'vitest'
import type { Client } from '@rangewave/client'
import { contains } from '@rangewave/protocol'
import { awaitRest, type ClusterSetup, SimCluster } from '@rangewave/sim'

export const ROWS = Array.from({ length: 400 }, (_, index) => ({ key: `k${1000 + index}`, value: `v${index}` }))

/** Runs `script` on a cluster at rest that holds `ROWS`, with balancing off. */
export async function scenario(
  size: number,
  setup: ClusterSetup & { seed?: number },
  script: (cluster: SimCluster, db: Client) => Promise<void>,
) {
  const cluster = new SimCluster(setup.seed ?? 1, { policy: 'off', ...setup })
  const main = async () => {
    await cluster.grow(1)
    await (await cluster.client()).putMany(ROWS)
    await cluster.grow(size)
    await expectRest(cluster)
    await script(cluster, await cluster.client())
  }
  await cluster.world.run(main, { limitMs: 48 * 3600_000 })
}

export async function expectRest(cluster: SimCluster) {
  expect(await awaitRest(cluster)).toEqual([])
}

export async function expectRows(db: Client, rows = ROWS) {
  const found = []
  for await (const { key, value } of db.range()) found.push({ key, value })
  expect(found).toEqual(rows)
}

/** The range that owns a key, and its members' machines with the primary's first. */
export function groupOf(cluster: SimCluster, key: string) {
  const primaries = cluster.components().flatMap(({ replicas }) => replicas.primaries())
  const primary = primaries.find(({ state }) => contains(state, key))!
  const { primary: leader, membership } = primary.replica.describe()
  const peers = [...new Set([leader, ...membership.members.map(({ peer }) => peer)])]
  return { primary, machines: peers.map((peer) => cluster.machines.find((machine) => machine.peer === peer)!) }
}

export function logged(cluster: SimCluster) {
  const messages: string[] = []
  cluster.logListeners.push(({ message }) => messages.push(message))
  return messages
}

export const codeOf = (call: Promise<unknown>) => call.then(() => 'ok').catch(({ code }) => code)
