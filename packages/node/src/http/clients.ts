import {
  type Access,
  type ByteClient,
  Client,
  createSession,
  DEFAULT_TIMEOUT_MS,
  encodingsFor,
  type Session,
} from '@rangewave/client'
import { type Channel, type Protocol, RangewaveError, scopeOf, type Transport } from '@rangewave/protocol'
import type { PeerComponents } from '../peer/components.js'
import { openLoopback } from '../rpc/loopback.js'

/** A client that is forgotten finishes its calls, and its channels then close for being idle. */
const SCOPED_CLIENTS_MAX = 256

/**
 * The clients that HTTP requests are made with. That of a scoped token sends everything to this peer's server, on channels that
 * carry the token's grant. So one guard serves both libp2p and HTTP, and no route can forget to ask it.
 */
export class Clients {
  private readonly unscoped: ByteClient
  /** The least recently used comes first. */
  private readonly scoped = new Map<string, ByteClient>()

  constructor(private readonly components: PeerComponents) {
    this.unscoped = clientOn(components.context)
  }

  /** Throws if the token has ended. */
  of(access: Access): ByteClient {
    if (!access.grant) return this.unscoped
    this.components.standing.check(access.grant)
    const name = JSON.stringify(access)
    const client = this.scoped.get(name) ?? clientOn(this.sessionOf(access))
    this.scoped.delete(name)
    this.scoped.set(name, client)
    const [oldest = ''] = this.scoped.keys()
    if (this.scoped.size > SCOPED_CLIENTS_MAX) this.scoped.delete(oldest)
    return client
  }

  private sessionOf(access: Access): Session {
    const { context, server } = this.components
    const { ports, self, tasks } = context
    const dial = (_: unknown, protocol: Protocol): Promise<Channel> => {
      if (!tasks.signal.aborted)
        return Promise.resolve(openLoopback(self.peer, protocol, ports.clock, (far) => server.accept(far), access))
      session.rpc.close()
      return Promise.reject(new RangewaveError('UNAVAILABLE', 'the peer is stopping'))
    }
    const transport: Transport = { ...ports.transport, dial, hangUp: () => undefined }
    const gateways = [{ address: self.address }]
    const session = createSession({ ...ports, transport }, context.tunables, () => gateways)
    session.rpc.clusterLevel = context.cluster.level
    session.scope = scopeOf(access.grant?.prefixes)
    return session
  }
}

function clientOn(session: Session): ByteClient {
  const encodings = encodingsFor<Uint8Array, Uint8Array>('view', 'view')
  return new Client(session, encodings, DEFAULT_TIMEOUT_MS, () => Promise.resolve())
}
