// Every run-time import of libp2p goes through this module, which scripts/bundle-libp2p.js replaces with a bundle.
export { noise } from '@chainsafe/libp2p-noise'
export { generateKeyPair, privateKeyFromProtobuf, privateKeyToProtobuf } from '@libp2p/crypto/keys'
export { tcp } from '@libp2p/tcp'
export { yamux } from '@libp2p/yamux'
export { multiaddr } from '@multiformats/multiaddr'
export { createLibp2p } from 'libp2p'
