// All that runs of libp2p comes through here. The build replaces this module by one bundle (scripts/bundle-libp2p.js).
export { noise } from '@chainsafe/libp2p-noise'
export { generateKeyPair, privateKeyFromProtobuf, privateKeyToProtobuf } from '@libp2p/crypto/keys'
export { tcp } from '@libp2p/tcp'
export { yamux } from '@libp2p/yamux'
export { multiaddr } from '@multiformats/multiaddr'
export { createLibp2p } from 'libp2p'
