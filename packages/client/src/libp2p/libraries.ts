// Every run-time import of libp2p goes through this module, which scripts/bundle-libp2p.js replaces with a bundle.
export { noise } from '@chainsafe/libp2p-noise'
export { generateKeyPair, privateKeyFromProtobuf, privateKeyToProtobuf } from '@libp2p/crypto/keys'
export { defaultLogger } from '@libp2p/logger'
export { tcp } from '@libp2p/tcp'
export { yamux } from '@libp2p/yamux'
export { multiaddr } from '@multiformats/multiaddr'
export { createLibp2p } from 'libp2p'

// Each of these becomes a file of its own, which is read only when it is needed.
export const importRelay = () => import('@libp2p/circuit-relay-v2')
export const importMdns = () => import('@libp2p/mdns')
export const importWebSockets = () => Promise.all([import('@libp2p/websockets'), import('ws')])
