export { connect } from '@rangewave/client'
export type {
  AggregateOptions,
  BatchOperation,
  Bounds,
  CallOptions,
  Client,
  ClusterStatus,
  ConnectOptions,
  CountOptions,
  DeleteRangeOptions,
  Entry,
  KeyEncoding,
  KeyInput,
  Page,
  RangeOptions,
  ReadOptions,
  Transaction,
  TransactionOptions,
  TransactionRangeOptions,
  ValueEncoding,
  WriteOptions,
} from '@rangewave/client'
export { type Ending, type Peer, type PeerOptions, startPeer } from '@rangewave/node'
export { type Aggregate, type ErrorCode, RangewaveError } from '@rangewave/protocol'
