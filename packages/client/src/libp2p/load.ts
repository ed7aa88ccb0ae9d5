// libp2p loads on first use: it takes longer than all the rest, and the simulator and `--help` have no need of it.
import type { Transport } from '@rangewave/protocol'
import type { TransportOptions } from './libp2p-transport.js'

export type { TransportOptions }

/**
 * Channels over libp2p: TCP, Noise and yamux.
 *
 * @example
 * const transport = await createTransport({ log })
 * const channel = await transport.dial(parseAddress('127.0.0.1:7400'), 'data')
 */
export async function createTransport(options: TransportOptions): Promise<Transport> {
  fillInForNode20()
  const { startTransport } = await import('./libp2p-transport.js')
  return startTransport(options)
}

/** A new lasting identity for a peer. */
export async function generatePrivateKey(): Promise<Uint8Array> {
  fillInForNode20()
  const { newPrivateKey } = await import('./host.js')
  return newPrivateKey()
}

/** libp2p needs `Promise.withResolvers`, which came with Node 22. */
function fillInForNode20(): void {
  if ('withResolvers' in Promise) return
  Object.defineProperty(Promise, 'withResolvers', {
    configurable: true,
    writable: true,
    value(this: PromiseConstructor) {
      let settlers = {}
      const promise = new this((resolve, reject) => (settlers = { resolve, reject }))
      return { promise, ...settlers }
    },
  })
}
