import type { Access } from '@rangewave/client'
import type { Channel, ChannelListener, Clock, Grant, Protocol, Role, Transport } from '@rangewave/protocol'

/** Lets a peer dial itself, so that its own requests take the same path as anyone's. */
export function withLoopback(transport: Transport, clock: Clock): Transport {
  let accept: ((channel: Channel) => void) | undefined
  return {
    peer: transport.peer,
    address: transport.address,
    dial(to, protocol) {
      if (to.peer !== transport.peer || !accept) return transport.dial(to, protocol)
      return Promise.resolve(openLoopback(transport.peer, protocol, clock, accept))
    },
    accept: (handler) => transport.accept((accept = handler)),
    hangUp: (peer) => transport.hangUp(peer),
    keep: (peers) => transport.keep(peers),
    close: () => transport.close(),
  }
}

/** Gives one end of a channel within this process, and passes the other to `accept`. */
export function openLoopback(
  peer: string,
  protocol: Protocol,
  clock: Clock,
  accept: (channel: Channel) => void,
  { role, grant }: Access = { role: 'peer' },
): Channel {
  const near = new End(peer, protocol, clock, 'peer')
  const far = new End(peer, protocol, clock, role, grant)
  near.other = far
  far.other = near
  accept(far)
  return near
}

/** Each end is listened to before the other sends. */
class End implements Channel {
  readonly backlogBytes = 0
  other: End | undefined
  private listener: ChannelListener | undefined
  private outgoing: Uint8Array[] = []

  constructor(
    readonly peer: string,
    readonly protocol: Protocol,
    private readonly clock: Clock,
    readonly role: Role,
    readonly grant?: Grant,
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
