// Every run-time import of libp2p goes through this module, which scripts/bundle-libp2p.js replaces with a bundle.
import type * as Relay from '@libp2p/circuit-relay-v2'
import type * as Mdns from '@libp2p/mdns'
import type * as WebSockets from '@libp2p/websockets'
import type { WebSocket } from 'ws'

export { noise } from '@chainsafe/libp2p-noise'
export { generateKeyPair, privateKeyFromProtobuf, privateKeyToProtobuf } from '@libp2p/crypto/keys'
export { defaultLogger } from '@libp2p/logger'
export { tcp } from '@libp2p/tcp'
export { yamux } from '@libp2p/yamux'
export { multiaddr } from '@multiformats/multiaddr'
export { createLibp2p } from 'libp2p'

// Each of these becomes a file of its own, which is read only when it is needed.
export const importRelay = (): Promise<typeof Relay> => import('@libp2p/circuit-relay-v2')
export const importMdns = (): Promise<typeof Mdns> => import('@libp2p/mdns')
export const importWebSockets = (): Promise<[typeof WebSockets, { WebSocket: typeof WebSocket }]> =>
  Promise.all([import('@libp2p/websockets'), import('ws')])
