export { connect } from '@rangewave/client'
export type {
  Bounds,
  CallOptions,
  Client,
  ClusterStatus,
  ConnectOptions,
  Entry,
  KeyEncoding,
  KeyInput,
  RangeOptions,
  ReadOptions,
  ValueEncoding,
  WriteOptions,
} from '@rangewave/client'
export { type Ending, type Peer, type PeerOptions, startPeer } from '@rangewave/node'
export { type ErrorCode, RangewaveError } from '@rangewave/protocol'
