// Kills a released cluster at an exact step. The peers are told to hold back the command of the next step, so the
// cluster cannot get past it however late the kill comes. The folders are then read to prove where it landed.
import { cpSync } from 'node:fs'
import type { Build } from '../releases/build.js'
import type { Cluster } from '../releases/cluster.js'
import type { Peer } from '../releases/peer.js'
import { readReplicas, type StoredReplica } from './release-internals.js'

/** Matches the log commands that have these fields. The first pattern of a list is the kill point. */
export type Pattern = { type: string } & Record<string, string | number>

/** Only ends a wait that hangs. */
const MESSAGE_TIMEOUT_MS = 90_000

export interface Remains {
  /** For each range, the replica that had applied the most. */
  ranges: StoredReplica[]
  /** The types of the commands that some replica had logged and not applied. */
  unappliedCommands: string[]
}

/** The module that a peer must be started with. It holds back `patterns` from the start. */
export function killPointPreload({ root }: Build, patterns: Pattern[] = []): URL {
  const query = new URLSearchParams({ root, patterns: JSON.stringify(patterns) })
  return new URL(`kill-point-preload.js?${query}`, import.meta.url)
}

/** From now on, no primary proposes such a command, and no follower applies its log. */
export async function holdBack(cluster: Cluster, patterns: Pattern[]): Promise<void> {
  await order(cluster, { patterns })
}

/** Call it in the tick that sets off the work. Kills every peer once one has reached the kill point. */
export async function killWhenReached(cluster: Cluster, released: Build): Promise<Remains> {
  await nextMessage(cluster.running, 'reached')
  await order(cluster, {})
  await cluster.kill()

  const replicas: StoredReplica[] = []
  for (const { folder } of cluster.peers) {
    // Opening a LevelDB replays its log, and the present code must be the first to do that to the real folder.
    cpSync(folder, `${folder}-inspected`, { recursive: true })
    replicas.push(...(await readReplicas(released.root, `${folder}-inspected`)))
  }
  replicas.sort((a, b) => a.applied - b.applied)
  return {
    ranges: [...new Map(replicas.map((replica) => [replica.range, replica])).values()],
    unappliedCommands: [...new Set(replicas.flatMap(({ unappliedCommands }) => unappliedCommands))],
  }
}

/** Each peer answers once it has taken the order, and has synced all that it had changed by then. */
async function order({ running }: Cluster, message: { patterns?: Pattern[] }): Promise<void> {
  const answers = running.map((peer) => nextMessage([peer], 'done'))
  for (const { run } of running) run.child.send(message)
  await Promise.all(answers)
}

function nextMessage(peers: Peer[], wanted: 'reached' | 'done'): Promise<void> {
  return new Promise((resolve, reject) => {
    setTimeout(() => reject(new Error(`no released peer said "${wanted}"`)), MESSAGE_TIMEOUT_MS).unref()
    for (const { run } of peers) run.child.on('message', (message) => message === wanted && resolve())
  })
}
