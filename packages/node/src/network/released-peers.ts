import type { Session } from '@rangewave/client'
import { type Endpoint, HELLO, ignoreExpected, invalid, isRelayed, LEVEL_2 } from '@rangewave/protocol'

/** Peers of the first release dial only TCP. Fails if this peer has no TCP address, and its cluster may hold one of them. */
export async function requireDialableByAll(
  session: Session,
  ownLevel: number,
  others: readonly Endpoint[],
): Promise<void> {
  const { rpc, ports, tunables } = session
  const relayed = isRelayed(ports.transport)
  if (ownLevel >= LEVEL_2 || !(relayed || /\/ws(\/|$)/.test(ports.transport.address))) return
  const greet = (to: Endpoint): Promise<{ clusterLevel?: number | undefined } | undefined> =>
    rpc.call(to, HELLO, {}, 4 * tunables.callTimeoutMs).catch(ignoreExpected)
  const answers = await Promise.all(others.map(greet))
  if (answers.some((answer) => (answer?.clusterLevel ?? 0) >= LEVEL_2)) return
  throw invalid(
    `the cluster may still have peers of the first release, which cannot reach a peer ${relayed ? 'through a relay' : 'by WebSockets alone'}; ` +
      'upgrade them all first, or listen on a TCP port',
  )
}
