import { DEPART, type Descriptor, type Link, peersOf } from '@rangewave/protocol'
import type { Copies } from '../copies/copies.js'
import type { Core } from '../core/core.js'
import type { Server } from '../core/server.js'
import { Mender } from './mender.js'

/** This peer's place in the skip graph: the links of each range that it is primary of. */
export class Overlay {
  private readonly menders = new Map<string, Mender>()

  constructor(
    private readonly core: Core,
    copies: Copies,
    server: Server,
  ) {
    copies.on('primary', (primary) => {
      const { id } = primary.copy
      this.menders.set(id, new Mender(core, primary))
      primary.signal.addEventListener('abort', () => this.menders.delete(id))
    })
    copies.on('command', (copy) => {
      this.menders.get(copy.id)?.followState()
      if (copy.state.ended) this.depart(copy.describe())
    })
    core.routes.onNews((news) => {
      for (const mender of this.menders.values()) {
        const { changes } = mender.links
        mender.links.refresh(news)
        if (mender.links.changes !== changes) mender.nudge()
      }
    })
    server.handle(DEPART, ({ gone, links }) => {
      for (const { to } of links) core.rpc.directory.learnMembers(to)
      for (const mender of this.menders.values()) mender.links.bypass(gone.id, links)
      core.routes.learn(gone)
      return {}
    })
  }

  menderOf(id: string): Mender | undefined {
    return this.menders.get(id)
  }

  linksOf(id: string): Link[] {
    return this.menders.get(id)?.links.all() ?? []
  }

  linked(): Descriptor[] {
    return [...this.menders.keys()].flatMap((id) => this.linksOf(id).map(({ to }) => to))
  }

  private depart(gone: Descriptor): void {
    const links = this.linksOf(gone.id)
    for (const peer of new Set(links.flatMap(({ to }) => peersOf(to).slice(0, 1)))) {
      this.core.rpc.notify(peer, DEPART, { gone, links })
    }
  }
}
