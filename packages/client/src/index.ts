export { type Access, accessOfBearer } from './access/bearer.js'
export {
  deriveToken,
  generateSecret,
  hmac,
  parseCredential,
  parseSecret,
  parseSecrets,
  type Secret,
} from './access/credential.js'
export { createToken, TOKEN_ROLES, type TokenOptions } from './access/tokens.js'
export { Admin } from './api/admin.js'
export { backUp, type ByteClient, Client, leasesOf, type Page, restore } from './api/client.js'
export { connect, connectAdmin, type ConnectOptions, parseAddresses } from './api/connect.js'
export { revokeToken } from './api/revoke.js'
export type { ClusterStatus } from './api/status.js'
export { fileError } from './backup/file-error.js'
export { BACKUP_SIGNATURE, type BackupBlock, backupBlockOf, readBackup, writeBackup } from './backup/format.js'
export type { IndexInfo } from './indexes/catalog-calls.js'
export { additionsOf, editEntries, findEntries, judgePostings } from './indexes/entry-calls.js'
export { scanEntries } from './indexes/entry-scan.js'
export type { Entry } from './input/entry.js'
export { encodingsFor, type KeyEncoding, type ValueEncoding } from './input/encoding.js'
export { checkOptions, optionNames } from './input/option-names.js'
export * from './input/options.js'
export {
  isLoopback,
  parseAddress,
  parsePlace,
  parseRoute,
  type Place,
  toHostPort,
  whyUnreachable,
} from './libp2p/address.js'
export { ADDRESSES_MAX, INBOUND_SOCKETS_MAX } from './libp2p/limits.js'
export { ownPlace, resolveListen } from './libp2p/resolve.js'
export {
  createDiscovery,
  createTransport,
  generatePrivateKey,
  type Libp2pTransport,
  type TransportOptions,
} from './libp2p/load.js'
export type { Lease, Leases } from './lock/leases.js'
export type { Lock } from './lock/lock.js'
export { estimateRows } from './query/estimate.js'
export { tile } from './query/tiling.js'
export { silenceMsFor } from './rpc/call.js'
export type { Call } from './rpc/call.js'
export type { Rpc, RpcTarget } from './rpc/rpc.js'
export { createSession, openSession, type Session } from './rpc/session.js'
export { captureSpan, Patience } from './backup/barrier.js'
export type { Snapshot } from './snapshot/snapshot.js'
export { systemClock } from './system/clock.js'
export { systemRandom } from './system/random.js'
export { BatchConditionError, type BatchOperation, type BatchResult } from './transaction/batch.js'
export type { Transaction, TransactionRangeOptions } from './transaction/transaction.js'
export type { WatchEvent } from './watch/events.js'
export { recordIsGone, Writer } from './write/writer.js'
