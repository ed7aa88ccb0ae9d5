export { importFile, type ImportOptions, type ImportReport } from './files/import-file.js'
export { LocalCluster } from './local/local-cluster.js'
export { cleanEnvironment, COMMAND_PATH, type Exit, LocalPeer, type LocalPeerOptions } from './local/local-peer.js'
export * from './bench/index.js'
