// libp2p loads on first use: it takes longer than all the rest, and the simulator and `--help` have no need of it.
import type { Discovery, Log, Transport } from '@rangewave/protocol'
import type { Libp2pTransport, TransportOptions } from './libp2p-transport.js'

export type { Libp2pTransport, TransportOptions }

/**
 * Channels over libp2p: TCP, WebSockets or a relay's circuit, with Noise and yamux.
 *
 * @example
 * const transport = await createTransport({ log })
 * const channel = await transport.dial(parseAddress('127.0.0.1:7400'), 'data')
 */
export async function createTransport(options: TransportOptions): Promise<Libp2pTransport> {
  polyfillWithResolvers()
  const { startTransport } = await import('./libp2p-transport.js')
  return startTransport(options)
}

/** Announces a transport on the local network by mDNS, and finds others there. */
export async function createDiscovery(transport: Transport, log: Log): Promise<Discovery> {
  const { startDiscovery } = await import('./mdns.js')
  return startDiscovery(transport, log)
}

/** A new private key, from which a peer's id derives. */
export async function generatePrivateKey(): Promise<Uint8Array> {
  polyfillWithResolvers()
  const { newPrivateKey } = await import('./host.js')
  return newPrivateKey()
}

/** libp2p needs `Promise.withResolvers`, which came with Node 22. */
function polyfillWithResolvers(): void {
  if ('withResolvers' in Promise) return
  Object.defineProperty(Promise, 'withResolvers', {
    configurable: true,
    writable: true,
    value(this: PromiseConstructor) {
      let resolvers = {}
      const promise = new this((resolve, reject) => (resolvers = { resolve, reject }))
      return { promise, ...resolvers }
    },
  })
}
