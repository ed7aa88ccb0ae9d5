import type { Log, Transport } from '@rangewave/protocol'
import { parseCredential, parseSecret } from '../access/credential.js'
import { Acceptor } from './acceptor.js'
import { parsePlace, toMultiaddr } from './address.js'
import { Connections } from './connections.js'
import { Dialler } from './dialler.js'
import { createHost, listenOn } from './host.js'
import { inboundLimits } from './limits.js'
import { ownPlace, resolveListen } from './resolve.js'

export interface TransportOptions {
  /** From `generatePrivateKey`. Without it, a temporary peer id is generated. */
  privateKey?: Uint8Array
  /** An address as `parseAddress` takes it. Port 0 picks a free port. Without it, this end only dials. */
  listen?: string
  /** Where others should dial, if not at `listen`. Port 0 stands for the port that is listened on. */
  announce?: string
  /** The cluster secret or, for an end that only dials, a token. */
  secret?: string
  /** For an end that only dials: its open connections do not keep the process alive. A dial under way still does. */
  unref?: boolean
  /** Inbound sockets that may be open at once. */
  socketsMax?: number
  log: Log
}

export async function startTransport(options: TransportOptions): Promise<Transport> {
  const listen = options.listen === undefined ? undefined : await resolveListen(parsePlace(options.listen))
  const announce = options.announce === undefined ? undefined : parsePlace(options.announce)
  const credential = options.secret === undefined ? undefined : parseCredential(options.secret)
  const secret = options.secret === undefined || !listen ? undefined : parseSecret(options.secret)

  const connections = new Connections(inboundLimits(options.socketsMax))
  const host = await createHost(options.privateKey, listen, connections, options.unref)
  const dialler = new Dialler(host, connections, credential)
  const acceptor = new Acceptor(host, connections, secret, options.log)

  let address = ''
  if (listen) {
    await acceptor.register()
    const port = await listenOn(host, listen)
    const place = announce ?? ownPlace(listen)
    address = toMultiaddr({ ...place, port: place.port || port })
  } else await host.start()

  const stop = async (): Promise<void> => {
    acceptor.handler = undefined
    dialler.stop()
    await connections.closeChannels('this end is closed')
    connections.abortAll('this end is closed')
    await host.stop()
  }
  let stopped: Promise<void> | undefined
  return {
    peer: host.peerId.toString(),
    address,
    dial: (to, protocol) => dialler.dial(to, protocol),
    accept: (handler) => void (acceptor.handler = handler),
    hangUp: (peer) => connections.hangUp(peer),
    keep: (peers) => void (connections.kept = peers),
    close: () => (stopped ??= stop()),
  }
}
