import { type PartialConfig, pick, type PolicyName, type Random } from '@rangewave/protocol'
import type { ClusterSetup } from '../cluster/sim-cluster.js'

export function between(random: Random, min: number, max: number): number {
  return min + random() * (max - min)
}

/** Far off, unless the workload's checks rest on clocks. */
export function randomClockRate(random: Random, drift: number | undefined): number {
  return drift === undefined ? between(random, 0.8, 1.25) : between(random, 1 - drift, 1 + drift)
}

/** One setting. Most are of the two that make ranges move. */
export function randomConfigChange(random: Random): PartialConfig {
  const changes: PartialConfig[] = [
    ...[1, 2, 3, 3, 4, 5].map((replicas) => ({ replicas })),
    ...(['auto', 'auto', 'auto', 'off', 'nixmig', 'nixmig'] as const).map((policy) => ({ policy })),
    { repairAfter: pick(random, [2, 4, 60]) },
    { rangeMb: pick(random, [0.05, 64]) },
  ]
  return pick(random, changes) ?? {}
}

/** Often tiny, so that long handoffs, cut logs, snapshots and lost retry records are common. */
export function randomSetup(random: Random): ClusterSetup & { replicas: number } {
  const oneOf = <T>(first: T, ...others: T[]): T => pick(random, [first, ...others]) ?? first
  return {
    replicas: oneOf(3, 3, 3, 3, 3, 3, 1, 2, 5),
    policy: oneOf<PolicyName>('off', 'auto', 'auto', 'auto', 'nixmig'),
    rangeBytes: oneOf(undefined, undefined, 1500),
    threshold: oneOf(undefined, 20),
    repairAfterMs: oneOf(2000, 4000, 60_000),
    tunables: {
      tickMs: oneOf(50, 100),
      heartbeatTicks: oneOf(2, 4),
      electionTicks: oneOf(8, 13),
      probationFirstMs: oneOf(100, 500),
      appendBytesMax: oneOf(1, 400, 1 << 19),
      inflightBytesMax: oneOf(2000, 1 << 22),
      logBytesMax: oneOf(4000, 30_000, 1 << 24),
      catchUpBytesMax: oneOf(30_000, 1 << 26),
      deferredWorkMs: oneOf(1, 20, 200),
      logCutBytes: oneOf(1, 4000, 1 << 18),
      flushDelayMs: oneOf(25, 400, 3000),
      flushBytes: oneOf(2000, 1 << 21),
      walSegmentBytes: oneOf(4096, 1 << 16),
      scrubPauseMs: oneOf(5000, 600_000),
      gatherMs: oneOf(1, 10, 60),
      pieceBytesMax: oneOf(1, 1, 200, 1 << 18),
      pieceRowsMax: oneOf(2, 500),
      partBytesMax: oneOf(1, 200, 1 << 18, 1 << 18),
      partKeysMax: oneOf(2, 2000, 2000),
      resendBytesMax: oneOf(100, 1 << 14),
      pageBytesMax: oneOf(1, 200, 1 << 18),
      partialBytesMax: oneOf(1, 400, 1 << 21),
      holdMs: oneOf(20, 400),
      callTimeoutMs: oneOf(400, 1500),
      pingMs: oneOf(700, 3000),
      routesMax: oneOf(2, 4096),
      retryKeepMs: oneOf(300, 3000, 120_000),
      retryClientsMax: oneOf(2, 1024),
      commitSilenceMs: oneOf(60, 500, 2000),
      captureIdleMs: oneOf(1000, 15_000),
      reapRowsPerSecond: oneOf(50, 20_000),
      deadlinesKeptMax: oneOf(2, 16_384),
      historyBytesMax: oneOf(1000, 1 << 24, 1 << 24, 1 << 24),
      pollTimeoutMs: oneOf(500, 4000),
      cursorBytesMax: oneOf(1, 2000, 2000),
      maintenanceMs: oneOf(200, 500),
      linkRepairCapMs: oneOf(4000, 30_000),
      replicaMoveDelayMs: oneOf(100, 2000),
      copyBytesPerSecond: oneOf(20_000, 1 << 24),
      copyDelayMs: oneOf(1, 50),
      copyWindowBytes: oneOf(8000, 1 << 20),
      arrivingBytesMax: oneOf(1, 1 << 25),
      evenRangeBytesMin: oneOf(1000, 1 << 17),
      replicasKeptMax: oneOf(2, 64),
    },
  }
}
