import { RANGE_ENDED, type Descriptor, isNewer, type Link, peersOf, SIDES } from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { PeerContext } from '../context/context.js'
import type { Server } from '../rpc/server.js'
import { LinkRepair } from './link-repair.js'

const ALWAYS_REFRESHED_MAX = 16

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
      this.linkRepairs.set(id, new LinkRepair(context, primary, () => this.linkRepairs.size))
      primary.signal.addEventListener('abort', () => this.linkRepairs.delete(id))
    })
    replicas.on('command', (replica) => {
      this.linkRepairs.get(replica.id)?.followState()
      if (replica.state.ended) this.announceEnd(replica.describe())
    })
    // Most descriptors are no news, and a pass over the links of many ranges is dear.
    const passed = new Map<string, Descriptor>()
    context.routes.onUpdate((update) => {
      if (this.linkRepairs.size > ALWAYS_REFRESHED_MAX) {
        const last = passed.get(update.id)
        if (last && !update.ended && !isNewer(update, last)) return
        if (passed.size >= context.tunables.routesMax) passed.clear()
        passed.set(update.id, update)
      }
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

  neighboursOf(id: string): Descriptor[] {
    const links = this.linkRepairs.get(id)?.links
    return links ? SIDES.flatMap((side) => links.get(0, side) ?? []) : []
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
