import type { Connection, Libp2p, Stream } from '@libp2p/interface'
import { ignoreExpected, PROTOCOLS, type Channel, type Log, type Protocol } from '@rangewave/protocol'
import type { Secret } from '../access/credential.js'
import { makeChallenge, refusalFrame, type Refusal } from '../access/handshake.js'
import type { Connections } from './connections.js'
import { FrameBudget } from './frame-budget.js'
import { protocolId } from './host.js'
import { CHANNELS_PER_CONNECTION_MAX, HANDSHAKE_TIMEOUT_MS } from './limits.js'
import { StreamChannel } from './stream-channel.js'

/** Runs the access handshake on each inbound stream, and gives the authenticated channels to `handler`. */
export class Acceptor {
  /** Receives each authenticated channel. While it is unset, every channel is refused as `not ready`. */
  handler: ((channel: Channel) => void) | undefined

  private readonly budget = new FrameBudget()

  constructor(
    private readonly host: Libp2p,
    private readonly connections: Connections,
    private readonly secret: Secret | undefined,
    private readonly log: Log,
  ) {}

  async register(): Promise<void> {
    const limits = { maxInboundStreams: CHANNELS_PER_CONNECTION_MAX, maxOutboundStreams: CHANNELS_PER_CONNECTION_MAX }
    for (const protocol of PROTOCOLS) {
      // The promise is not returned, since libp2p would swallow what a bug in the handler throws.
      const onStream = (stream: Stream, connection: Connection): void =>
        void this.authenticate(stream, connection, protocol)
      await this.host.handle(protocolId(protocol), onStream, limits)
    }
  }

  private async authenticate(stream: Stream, connection: Connection, protocol: Protocol): Promise<void> {
    // Only `data` channels count against the budget, so clients that exhaust it cannot close channels between peers.
    const budget = protocol === 'data' ? this.budget : undefined
    const channel = new StreamChannel(stream, connection.remotePeer.toString(), protocol, budget)
    const parties = { dialler: channel.peer, acceptor: this.host.peerId.toString(), protocol }
    const challenge = makeChallenge(this.secret, parties)
    channel.send(challenge.frame)
    const timer = setTimeout(() => channel.abort('no proof came in time'), HANDSHAKE_TIMEOUT_MS)
    const claim = await channel.read().catch(ignoreExpected)
    clearTimeout(timer)
    if (!claim) return

    const refuse = (refusal: Refusal): void => {
      this.log.debug({ from: connection.remoteAddr.toString(), protocol, refusal }, 'refused a channel')
      channel.send(refusalFrame(refusal))
      channel.close(refusal)
    }
    const judgement = challenge.judge(claim)
    if ('refusal' in judgement) return refuse(judgement.refusal)
    if (!this.handler) return refuse('not ready')
    if (!this.connections.hasRoomFor(connection)) return refuse('full')
    channel.admit(judgement.role, judgement.grant)
    channel.send(judgement.verdict)
    this.connections.add(connection, channel)
    this.handler(channel)
  }
}
