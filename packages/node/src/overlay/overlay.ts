import { RANGE_ENDED, type Descriptor, type Link, peersOf } from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { PeerContext } from '../context/context.js'
import type { Server } from '../rpc/server.js'
import { LinkRepair } from './link-repair.js'

/** This peer's place in the skip graph: the links of each range that it is primary of. */
export class Overlay {
  private readonly linkRepairs = new Map<string, LinkRepair>()

  constructor(
    private readonly context: PeerContext,
    replicas: LocalReplicas,
    server: Server,
  ) {
    replicas.on('primary', (primary) => {
      const { id } = primary.replica
      this.linkRepairs.set(id, new LinkRepair(context, primary))
      primary.signal.addEventListener('abort', () => this.linkRepairs.delete(id))
    })
    replicas.on('command', (replica) => {
      this.linkRepairs.get(replica.id)?.followState()
      if (replica.state.ended) this.announceEnd(replica.describe())
    })
    context.routes.onUpdate((update) => {
      for (const linkRepair of this.linkRepairs.values()) {
        const { changes } = linkRepair.links
        linkRepair.links.refresh(update)
        if (linkRepair.links.changes !== changes) linkRepair.repairSoon()
      }
    })
    server.handle(RANGE_ENDED, ({ gone, links }) => {
      for (const { to } of links) context.rpc.addressBook.learnMembers(to)
      for (const linkRepair of this.linkRepairs.values()) linkRepair.links.bypass(gone.id, links)
      context.routes.learn(gone)
      return {}
    })
  }

  linkRepairOf(id: string): LinkRepair | undefined {
    return this.linkRepairs.get(id)
  }

  linksOf(id: string): Link[] {
    return this.linkRepairs.get(id)?.links.all() ?? []
  }

  linked(): Descriptor[] {
    return [...this.linkRepairs.keys()].flatMap((id) => this.linksOf(id).map(({ to }) => to))
  }

  private announceEnd(gone: Descriptor): void {
    const links = this.linksOf(gone.id)
    for (const peer of new Set(links.flatMap(({ to }) => peersOf(to).slice(0, 1)))) {
      this.context.rpc.notify(peer, RANGE_ENDED, { gone, links })
    }
  }
}
