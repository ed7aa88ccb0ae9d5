export { importFile, type ImportOptions } from './files/import-file.js'
export { LocalCluster } from './local/local-cluster.js'
export { cleanEnvironment, COMMAND_PATH, LocalPeer } from './local/local-peer.js'
export * from './bench/index.js'
