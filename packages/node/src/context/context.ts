import type { Session } from '@rangewave/client'
import { type Contact, LEVEL_2, type Settings, type Tasks } from '@rangewave/protocol'
import type { ClusterState } from './cluster-state.js'
import type { Spaces } from '../store/spaces.js'
import type { Store } from '../store/store.js'

/** This peer, as others should know it. */
export interface Self extends Contact {
  zone: string
  capacity: number
  /** Keys per second, if the operator set it. */
  threshold: number | undefined
  /** A peer that is leaving gives up all that it holds. One that is stopping only gives up the lead. */
  intent: 'staying' | 'leaving' | 'stopping'
  /** Set while a peer that keeps crashing leaves the lead to others. */
  onProbation: boolean
  /** Keys read or written for clients since this process started. */
  served: number
}

/** The services that every component of a peer shares. */
export interface PeerContext extends Session {
  readonly self: Self
  /** Updated in place when an operator changes them, so a field is read at the time of its use. */
  readonly settings: Readonly<Settings>
  readonly cluster: ClusterState
  readonly store: Store
  readonly spaces: Spaces
  readonly tasks: Tasks
}

/** Whether ranges split in place, and a peer leads many. Until every peer is upgraded, `auto` too keeps one range a peer. */
export function hasManyRanges({ settings, cluster }: PeerContext): boolean {
  return settings.policy === 'auto' && cluster.level >= LEVEL_2
}
