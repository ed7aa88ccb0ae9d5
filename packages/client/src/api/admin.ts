import {
  CHECK,
  type CheckResult,
  checkConfig,
  type ClusterConfig,
  clusterConfigOf,
  CONFIG_NAMES,
  type Endpoint,
  GET_CONFIG,
  invalid,
  LEAVE,
  type Loss,
  type Method,
  type PartialConfig,
  PAUSE,
  PLAN_RECOVERY,
  RECOVER,
  REVOKE,
  SET_CONFIG,
} from '@rangewave/protocol'
import type { Session } from '../rpc/session.js'

/** An operation may have to move a whole range. The channel's pings notice a peer that has died meanwhile. */
const OPERATION_TIMEOUT_MS = 24 * 3600 * 1000

/** The operator's calls, which need the cluster secret. Each is carried out by the one peer that was named. */
export class Admin {
  constructor(
    private readonly session: Session,
    private readonly peer: Endpoint,
    readonly close: () => Promise<void>,
  ) {}

  async check(): Promise<CheckResult> {
    return structuredClone(await this.call(CHECK, {}))
  }

  /** Drains the peer, which then stops. Gives its id. */
  async leave(): Promise<string> {
    return (await this.call(LEAVE, {})).peer
  }

  async pauseBalancing(paused: boolean): Promise<void> {
    await this.call(PAUSE, { paused })
  }

  /** The cluster-wide settings. */
  async getConfig(): Promise<ClusterConfig> {
    return clusterConfigOf(await this.call(GET_CONFIG, {}))
  }

  /**
   * Changes the given settings in the whole cluster, which then adapts while it serves. It resolves once most peers have
   * stored the change. `notes` say what to expect of it.
   *
   * @example
   * await admin.setConfig({ replicas: 5 })
   */
  async setConfig(changes: PartialConfig): Promise<{ config: ClusterConfig; notes: string[] }> {
    checkNames(changes)
    checkConfig(changes)
    const { settings, notes } = await this.call(SET_CONFIG, changes)
    return { config: clusterConfigOf(settings), notes: [...notes] }
  }

  /** Ends every token of this name, for good. Gives the peers that could not be told, which learn of it when they are back. */
  async revoke(name: string): Promise<string[]> {
    return [...(await this.call(REVOKE, { name })).unreached]
  }

  /** What has lost its majority, and what it would be rebuilt from. */
  async planRecovery(): Promise<Loss[]> {
    return structuredClone((await this.call(PLAN_RECOVERY, {})).losses)
  }

  async recover(losses: Loss[]): Promise<void> {
    await this.call(RECOVER, { losses })
  }

  private call<In, Out>(method: Method<In, Out>, input: In): Promise<Out> {
    return this.session.rpc.call(this.peer, method, input, OPERATION_TIMEOUT_MS)
  }
}

function checkNames(changes: unknown): void {
  const known: readonly string[] = CONFIG_NAMES
  const given = Object.entries(changes ?? {}).filter(([, value]) => value !== undefined)
  if (given.length === 0 || given.some(([name]) => !known.includes(name))) {
    throw invalid(`setConfig takes an object with one or more of ${known.join(', ')}`)
  }
}
