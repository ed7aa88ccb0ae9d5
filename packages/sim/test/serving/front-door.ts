import * as protocol from '@rangewave/protocol'
import { type RoutingHeader, type Method, type Protocol, Reply, Request, type Role } from '@rangewave/protocol'
import type { Machine, SimCluster } from '@rangewave/sim'

/** Every request that the protocol declares. */
export const METHODS = Object.values(protocol as Record<string, unknown>).filter(
  (each): each is Method<unknown, unknown> => each instanceof Object && 'role' in each && 'input' in each,
)

let visitors = 0

/** A bare channel to a peer, from a machine of its own. */
export async function visit(cluster: SimCluster, to: Machine, role: Role, on: Protocol = 'data') {
  const machine = cluster.world.machine(`visitor${++visitors}`)
  const channel = await machine.boot({ address: '', role }).transport.dial({ address: to.address }, on)
  const waiting = new Map<number, (outcome: string) => void>()
  let lastId = 0
  channel.listen({
    frame(frame) {
      const { id, failure } = Reply.decode(frame)
      waiting.get(id)?.(failure?.code ?? 'ok')
    },
    closed: () => waiting.forEach((settle) => settle('closed')),
  })
  /** Gives `ok`, the failure's code, or `closed`. */
  const ask = (method: string, body: Uint8Array = new Uint8Array(), routing?: Partial<RoutingHeader>) =>
    new Promise<string>((resolve) => {
      waiting.set(++lastId, resolve)
      channel.send(Request.encode({ id: lastId, method, body, routing: routing && { visited: [], ...routing } }))
    })
  return { machine, channel, ask }
}

export function tally(outcomes: string[]) {
  const counts: Record<string, number> = {}
  for (const outcome of outcomes) counts[outcome] = (counts[outcome] ?? 0) + 1
  return counts
}
