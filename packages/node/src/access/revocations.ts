import { LEVEL_2, RangewaveError, REVOKE, REVOKED_MAX, tokenNameOf } from '@rangewave/protocol'
import { survey } from '../cluster/survey.js'
import type { PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import type { Server } from '../rpc/server.js'

/** A revoked name joins the admin state. Every peer that answers has stored it by the reply, and gossip tells the rest. */
export function serveRevocations(context: PeerContext, gossip: Gossip, server: Server): void {
  const { cluster, ports, self, store } = context

  server.handle(REVOKE, async (input) => {
    const name = tokenNameOf(input.name)
    if (cluster.level < LEVEL_2)
      throw new RangewaveError('REFUSED', 'revoking a token needs every peer to be upgraded; see `rangewave status`')
    const { revoked } = cluster.admin
    if (revoked.length >= REVOKED_MAX && !revoked.includes(name))
      throw new RangewaveError('TOO_LARGE', `a cluster revokes at most ${REVOKED_MAX} names; change the secret instead`)
    cluster.merge({ revoked: [name] })
    ports.log.info({ name }, 'revoked a token')
    // The survey waits for peers that are down, which must not keep the others from hearing.
    const [{ reports, down }] = await Promise.all([survey(context), gossip.announce()])
    const others = [...reports.keys()].filter((peer) => peer !== self.peer)
    const answers = await Promise.all(others.map((peer) => gossip.exchangeWith([peer])))
    await store.synced()
    return { unreached: [...down, ...others.filter((_, at) => answers[at] === 0)] }
  })
}
