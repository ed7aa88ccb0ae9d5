import {
  type Contact,
  SAMPLE_PEER,
  type RandomLookup,
  ignoreExpected,
  peersOf,
  randomId,
  stepRandomLookup,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { Server } from '../rpc/server.js'
import type { Overlay } from '../overlay/overlay.js'
import type { LoadMeter } from './load-meter.js'

/** Picks peers at random through the skip graph. */
export class PeerSampler {
  constructor(
    private readonly context: PeerContext,
    private readonly meter: LoadMeter,
    private readonly overlay: Overlay,
    server: Server,
  ) {
    server.handle(SAMPLE_PEER, (lookup) => this.forward(lookup))
  }

  async lookup(): Promise<string> {
    const { ports, rpc } = this.context
    const side = ports.random() < 1 / 2 ? 'left' : 'right'
    const contact = await this.forward({ bits: randomId(ports.random), level: 0, side, turned: false, hops: 0 })
    rpc.addressBook.learn(contact)
    return contact.peer
  }

  /** Forwards the lookup one hop. If it cannot go on, this peer is the result. */
  private async forward(lookup: RandomLookup): Promise<Contact> {
    const { rpc, self, tunables } = this.context
    const id = this.meter.home()?.replica.id
    const step =
      id !== undefined && lookup.hops < tunables.hopsMax && stepRandomLookup(id, this.overlay.linksOf(id), lookup)
    const [peer] = step ? peersOf(step.link.to) : []
    if (!step || peer === undefined || rpc.isSuspect(peer)) return self
    return (await rpc.call(peer, SAMPLE_PEER, step.lookup).catch(ignoreExpected)) ?? self
  }
}
