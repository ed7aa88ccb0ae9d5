import {
  CHECK,
  type CheckResult,
  type Endpoint,
  LEAVE,
  type Loss,
  type Method,
  PAUSE,
  PLAN_RECOVERY,
  RECOVER,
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
