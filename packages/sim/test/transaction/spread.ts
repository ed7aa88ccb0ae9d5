import type { Call, Client } from '@rangewave/client'
import { contains } from '@rangewave/protocol'
import { expect } from 'vitest'
import { awaitRest, clientOf, type ClusterSetup, collect, SimCluster } from '../../src/index.js'

export const LETTERS = [...'abcdefghijklmnopqrstuvwxyz']

/** Runs a test on an empty cluster whose boundaries lie among the letters, with `a` and `z` in different ranges. */
export async function onSpread(
  test: (db: Client, cluster: SimCluster) => Promise<void>,
  { peers = 4, seed = 1, ...setup }: ClusterSetup & { peers?: number; seed?: number } = {},
) {
  const cluster = new SimCluster(seed, { policy: 'off', ...setup })
  await cluster.world.run(async () => {
    await cluster.grow(1)
    const db = await cluster.client()
    await db.putMany(LETTERS.map((key) => ({ key, value: 'x'.repeat(9000) })))
    await cluster.grow(peers)
    expect(await awaitRest(cluster)).toEqual([])
    await db.deleteRange({ unbounded: true })
    if (peers > 1) expect(ownerOf(cluster, 'a').primary).not.toBe(ownerOf(cluster, 'z').primary)
    await test(db, cluster)
  })
}

export function ownerOf(cluster: SimCluster, key: string) {
  for (const components of cluster.components()) {
    const primary = components.replicas.primaries().find(({ state }) => contains(state, key))
    const machine = cluster.running().find(({ peer }) => peer === components.context.self.peer)
    if (primary && machine) return { components, primary, machine }
  }
  throw new Error(`no primary has ${key}`)
}

/** The prepared parts and decision records on every replica. */
export function openCommits(cluster: SimCluster) {
  const commits = cluster.components().flatMap(({ replicas }) => replicas.all().map(({ range }) => range.commits))
  return commits.flatMap((each) => [...each.held(), ...each.decisions()])
}

export interface Sent {
  method: string
  call: Call
  /** Sends the request, as often as it is called. */
  send: () => Promise<unknown>
}

/** A client whose every request passes through `tamper`. */
export async function tampered(cluster: SimCluster, tamper: (request: Sent) => Promise<unknown>) {
  const { session, machine, close } = await cluster.session()
  const toKey = session.router.toKey.bind(session.router)
  session.router.toKey = (method, position, input, call) => {
    let times = 0
    const send = () => toKey(method, position, input, times++ === 0 ? call : session.router.within(5000))
    return tamper({ method: method.name, call, send }) as never
  }
  return { db: clientOf({ session, close }), machine, session }
}

/** Runs `work` on a client that is killed just before its first request of one kind. Resolves at its death. */
export function killedBefore(cluster: SimCluster, fatal: string, work: (db: Client) => Promise<unknown>) {
  return new Promise<void>((resolve, reject) => {
    const victim = tampered(cluster, async ({ method, send }) => {
      if (method !== fatal) return send()
      ;(await victim).machine.crash()
      resolve()
      return new Promise(() => {})
    })
    victim.then(({ db }) => work(db)).then(() => reject(new Error(`it never sent ${fatal}`)), reject)
  })
}

export const puts = (keys: readonly string[], value: string) =>
  keys.map((key) => ({ type: 'put' as const, key, value }))

export async function contentsOf(db: Client) {
  return Object.fromEntries((await collect(db.range())).map(({ key, value }) => [key, value]))
}

export const code = (code: string) => ({ code })
