import { LightPeers } from '../balance/hints.js'
import { ERROR_CODES, RangewaveError } from '../base/errors.js'
import type { Protocol, Role } from '../base/ports.js'
import { Descriptor } from '../range/descriptor.js'
import { bool, bytes, type Codec, double, Empty, type Infer, message, string, uint32 } from '../wire/schema.js'

/**
 * Where a request goes. With a key, peers forward it toward that key's owner; with only a range, it is not forwarded.
 */
export const RoutingHeader = message('RoutingHeader', {
  key: [1, string, 'optional'],
  below: [2, bool, 'optional'],
  /** The range and epoch that the sender's route cache names. If they are stale, the reply brings route updates. */
  range: [3, string, 'optional'],
  epoch: [4, double, 'optional'],
  /** How long the sender will wait. */
  timeoutMs: [5, uint32, 'optional'],
  /** The peers that have passed it on. It never visits one twice. */
  visited: [6, string, 'repeated'],
  /** Any replica may answer. */
  stale: [7, bool, 'optional'],
  /** A follower may answer, once it has applied all that its primary has committed. */
  shared: [8, bool, 'optional'],
  /** Set by a peer that passes the request on. The reply then has some too. */
  light: [15, LightPeers, 'optional'],
})
export type RoutingHeader = Infer<typeof RoutingHeader>

export const Request = message('Request', {
  /** Zero asks for no reply. */
  id: [1, uint32],
  method: [2, string],
  body: [3, bytes],
  routing: [4, RoutingHeader, 'optional'],
  /** The last recovery that the sender knows of. Only peers above level 1 state it. */
  generation: [14, double, 'optional'],
})
export type Request = Infer<typeof Request>

const Failure = message('Failure', { code: [1, string], message: [2, string] })
export type Failure = Infer<typeof Failure>

export const Reply = message('Reply', {
  id: [1, uint32],
  body: [2, bytes],
  failure: [3, Failure, 'optional'],
  /** Descriptors that the sender of the request seems not to have. */
  routeUpdates: [4, Descriptor, 'repeated'],
  light: [15, LightPeers, 'optional'],
})
export type Reply = Infer<typeof Reply>

export function errorOf({ code, message }: Failure): RangewaveError {
  return new RangewaveError(ERROR_CODES.find((known) => known === code) ?? 'REFUSED', message)
}

export interface Method<In, Out> {
  name: string
  protocol: Protocol
  /** The least that a caller must have proved. */
  role: Role
  input: Codec<In>
  output: Codec<Out>
  /** Its reply may be held until there is news, so a request that is under way says nothing of load or latency. */
  isLongPoll?: boolean
}

export function method<In, Out>(
  protocol: Protocol,
  name: string,
  input: Codec<In>,
  output: Codec<Out>,
  role: Role = 'peer',
): Method<In, Out> {
  return { name, protocol, role, input, output }
}

export function longPoll<In, Out>(plain: Method<In, Out>): Method<In, Out> {
  return { ...plain, isLongPoll: true }
}

/** Answered on every protocol. */
export const PING = method('data', 'ping', Empty, Empty, 'read')
