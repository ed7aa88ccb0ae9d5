import type { Channel, ChannelListener, Clock, Protocol, Transport } from '@rangewave/protocol'

/** Lets a peer dial itself, so that its own requests take the same path as anyone's. */
export function withLoopback(transport: Transport, clock: Clock): Transport {
  let accept: ((channel: Channel) => void) | undefined
  return {
    peer: transport.peer,
    address: transport.address,
    dial(to, protocol) {
      if (to.peer !== transport.peer || !accept) return transport.dial(to, protocol)
      const near = new End(transport.peer, protocol, clock)
      const far = new End(transport.peer, protocol, clock)
      near.other = far
      far.other = near
      accept(far)
      return Promise.resolve(near)
    },
    accept: (handler) => transport.accept((accept = handler)),
    hangUp: (peer) => transport.hangUp(peer),
    keep: (peers) => transport.keep(peers),
    close: () => transport.close(),
  }
}

/** Each end is listened to before the other sends. */
class End implements Channel {
  readonly role = 'peer'
  readonly backlogBytes = 0
  other: End | undefined
  private listener: ChannelListener | undefined
  private outgoing: Uint8Array[] = []

  constructor(
    readonly peer: string,
    readonly protocol: Protocol,
    private readonly clock: Clock,
  ) {}

  listen(listener: ChannelListener): void {
    this.listener = listener
  }

  send(frame: Uint8Array): void {
    if (this.outgoing.push(frame) > 1) return
    this.clock.soon(() => this.outgoing.splice(0).forEach((each) => this.other?.listener?.frame(each)))
  }

  close(reason: string): void {
    const { other, listener } = this
    this.other = this.listener = undefined
    other?.close(reason)
    listener?.closed(reason)
  }
}
