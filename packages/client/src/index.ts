export { deriveToken, generateSecret, parseCredential, parseSecret, roleOfBearer } from './access/credential.js'
export { isLoopback, parseAddress, whyUnreachable } from './libp2p/address.js'
export { createTransport, generatePrivateKey, type TransportOptions } from './libp2p/transport.js'
export { systemClock } from './system-clock.js'
