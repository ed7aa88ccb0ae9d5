import { Client, encodingsFor, openSession } from '@rangewave/client'
import { type Grant, isOutOfScope, type RangewaveError, type Role } from '@rangewave/protocol'
import type { Machine, SimCluster } from '@rangewave/sim'

/** Among `ROWS`, which run from k1000 to k1399: two stretches in different ranges, with rows before, between and after. */
export const GRANT: Grant = { name: 'app', prefixes: ['k11', 'k132'] }

let holders = 0

/** A client with a scoped token, and every frame that it has been sent. With `only`, it can reach no other peer. */
export async function holder(cluster: SimCluster, grant: Grant | undefined, only?: Machine, role: Role = 'write') {
  const ports = cluster.world.machine(`holder${++holders}`).boot({ address: '', role, grant })
  const received: string[] = []
  const dial = ports.transport.dial.bind(ports.transport)
  ports.transport.dial = async (to, protocol) => {
    const channel = await dial(only ? { address: only.address } : to, protocol)
    const listen = channel.listen.bind(channel)
    channel.listen = (listener) =>
      listen({
        frame(frame) {
          received.push(Buffer.from(frame).toString('latin1'))
          listener.frame(frame)
        },
        closed: (reason) => listener.closed(reason),
      })
    return channel
  }
  const seeds = (only ? [only] : cluster.running()).map(({ address }) => ({ address }))
  const session = await openSession(ports, cluster.tunables, seeds, 10_000)
  return { session, received, db: new Client(session, encodingsFor<string, string>(), 10_000, async () => {}) }
}

export const outcomeOf = (call: Promise<unknown>) =>
  call.then(
    () => 'ok',
    (error: RangewaveError) => (isOutOfScope(error) ? 'out of scope' : error.code),
  )

export async function all<T>(items: AsyncIterable<T>) {
  const found: T[] = []
  for await (const item of items) found.push(item)
  return found
}
