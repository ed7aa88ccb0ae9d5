import { type Contact, DRAW, type Draw, ignoreExpected, peersOf, randomId, stepDraw } from '@rangewave/protocol'
import type { Core } from '../core/core.js'
import type { Server } from '../core/server.js'
import type { Overlay } from '../overlay/overlay.js'
import type { Gauge } from './gauge.js'

/** Draws peers at random through the skip graph. */
export class Draws {
  constructor(
    private readonly core: Core,
    private readonly gauge: Gauge,
    private readonly overlay: Overlay,
    server: Server,
  ) {
    server.handle(DRAW, (draw) => this.pass(draw))
  }

  async draw(): Promise<string> {
    const { ports, rpc } = this.core
    const side = ports.random() < 1 / 2 ? 'left' : 'right'
    const contact = await this.pass({ bits: randomId(ports.random), level: 0, side, turned: false, hops: 0 })
    rpc.directory.learn(contact)
    return contact.peer
  }

  /** A search that cannot go on ends here. */
  private async pass(draw: Draw): Promise<Contact> {
    const { rpc, self, tunables } = this.core
    const id = this.gauge.home()?.copy.id
    const step = id !== undefined && draw.hops < tunables.hopsMax && stepDraw(id, this.overlay.linksOf(id), draw)
    const [peer] = step ? peersOf(step.link.to) : []
    if (!step || peer === undefined || rpc.isSuspect(peer)) return self
    return (await rpc.call(peer, DRAW, step.draw).catch(ignoreExpected)) ?? self
  }
}
