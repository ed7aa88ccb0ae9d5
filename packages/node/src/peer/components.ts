import { type Endpoint, Hints } from '@rangewave/protocol'
import { guardScopedTokens } from '../access/scoped-tokens.js'
import type { Standing } from '../access/standing.js'
import { serveOperations } from '../admin/operations.js'
import { serveRecovery } from '../admin/recover.js'
import { serveReports } from '../admin/report.js'
import { serveSalvage } from '../admin/salvage.js'
import { serveChecksums } from '../admin/checksums.js'
import { serveBackupReads } from '../backup/backup-reads.js'
import { Captures } from '../backup/captures.js'
import { serveSnapshotReads } from '../backup/snapshot-reads.js'
import { Balancer } from '../balance/balancer.js'
import { admitPeers } from '../cluster/admission.js'
import { raiseLevelWhenUpgraded } from '../cluster/level.js'
import { Inventory } from '../cluster/inventory.js'
import { Joiner } from '../cluster/joiner.js'
import { LeadMoves } from '../cluster/lead-moves.js'
import { serveOffers } from '../cluster/offers.js'
import { Placer } from '../cluster/placer.js'
import { serveRangeGifts } from '../cluster/range-gifts.js'
import { startFolds } from '../balance/folds.js'
import { serveCatalog } from '../indexes/catalog-service.js'
import { serveEntries } from '../indexes/entry-service.js'
import { serveIndexedRows } from '../indexes/row-service.js'
import { refreshWeights } from '../overlay/weight-refresh.js'
import { serveEstimates } from '../query/estimates.js'
import { Splitter } from '../split/splitter.js'
import { maintainMembership } from '../cluster/membership.js'
import { StoreRepair } from '../damage/repair.js'
import { startScrub } from '../damage/scrub.js'
import { startCompaction } from '../replica/compaction.js'
import { LocalReplicas } from '../replica/local-replicas.js'
import { startHousekeeping } from '../replica/housekeeping.js'
import { setAsideFenced } from '../replica/set-aside.js'
import { serveRaft } from '../replica/raft-service.js'
import { LogBudget } from '../replica/log-budget.js'
import { Snapshots } from '../replica/snapshots.js'
import type { PeerContext } from '../context/context.js'
import { Server } from '../rpc/server.js'
import { expireRows } from '../expiry/expirer.js'
import { Gossip } from '../gossip/gossip.js'
import { Handoffs } from '../handoff/handoffs.js'
import { RecentMoves } from '../replica/recent-moves.js'
import { mergeOrphans } from '../handoff/orphans.js'
import { serveLinkWalks } from '../overlay/link-walks.js'
import { Overlay } from '../overlay/overlay.js'
import { servePartials } from '../query/partials.js'
import { serveBatches } from '../serving/batches.js'
import { serveCounters } from '../serving/counters.js'
import { serveData } from '../serving/data.js'
import { Dispatcher } from '../serving/dispatcher.js'
import { Forwarder } from '../serving/forwarder.js'
import { serveCommits } from '../transaction/commits.js'
import { serveValidation } from '../transaction/validation.js'
import { serveLocks } from '../serving/locks.js'
import { serveWatches } from '../serving/watches.js'

/** A peer's components, for the simulator to inspect and for the HTTP server to report on. */
export interface PeerComponents {
  context: PeerContext
  server: Server
  replicas: LocalReplicas
  overlay: Overlay
  snapshots: Snapshots
  inventory: Inventory
  gossip: Gossip
  handoffs: Handoffs
  splitter: Splitter
  leadMoves: LeadMoves
  recentMoves: RecentMoves
  repair: StoreRepair
  standing: Standing
  /** Each gives what `status` is to warn of. */
  warnings: (() => string[])[]
  /** Starts the timers and background tasks. */
  start(): void
}

/** Wires the components together. They send nothing on their own before `start`. */
export function assemble(context: PeerContext, seeds: readonly Endpoint[], onLeft: () => void): PeerComponents {
  const hints = new Hints(context.ports.clock, context.tunables.balanceMs)
  const server = new Server(context, hints)
  const logBudget = new LogBudget(context.tunables)
  const replicas = new LocalReplicas(context, logBudget)
  const overlay = new Overlay(context, replicas, server)
  const snapshots = new Snapshots(context, replicas, logBudget, server)
  const inventory = new Inventory(context, replicas, snapshots, overlay)
  const gossip = new Gossip(context, seeds, inventory, server)
  const dispatcher = new Dispatcher(context, replicas, server, new Forwarder(context, replicas, overlay, gossip, hints))
  const handoffs = new Handoffs(context, replicas, dispatcher, gossip)
  const recentMoves = new RecentMoves(context, replicas)
  const repair = new StoreRepair(context)
  const joiner = new Joiner(context, replicas, gossip)
  const placer = new Placer(context, gossip, recentMoves)
  const leadMoves = new LeadMoves(context, gossip, recentMoves, maintainMembership(context, replicas, gossip, placer))
  const splitter = new Splitter(context, replicas, () => placer.evenBytesMax())
  const movers = { handoffs, joiner, splitter, leadMoves }
  const balancer = new Balancer({ context, replicas, gossip, overlay, server, dispatcher, hints, ...movers })

  admitPeers(context, gossip, server)
  const standing = guardScopedTokens(context, replicas, inventory, gossip, server)
  serveRaft(context, replicas, server)
  serveLinkWalks(context, overlay, dispatcher)
  serveData(context, dispatcher)
  serveBatches(context, dispatcher)
  servePartials(context, dispatcher)
  serveCommits(context, replicas, dispatcher)
  serveValidation(context, dispatcher)
  serveCounters(context, dispatcher)
  serveLocks(context, dispatcher)
  serveWatches(context, dispatcher)
  expireRows(context, replicas)
  const captures = new Captures(context, server, dispatcher)
  serveBackupReads(captures)
  serveSnapshotReads(context, captures, server)
  serveEstimates(context, replicas, overlay, dispatcher)
  refreshWeights(context, replicas, overlay, server)
  serveCatalog(context, replicas, dispatcher)
  serveEntries(context, dispatcher)
  serveIndexedRows(context, replicas, dispatcher)
  serveOffers(context, inventory, gossip, server)
  serveRangeGifts(context, replicas, gossip, splitter, leadMoves, server)
  mergeOrphans(context, replicas, gossip, overlay, handoffs)

  serveOperations(context, replicas, gossip, server, onLeft)
  const warnings = [gossip.reachability, repair, inventory].map((source) => () => source.warnings())
  serveReports(context, replicas, gossip, overlay, server, recentMoves, () => ({
    notes: balancer.notes.current(),
    warnings: warnings.flatMap((each) => each()),
    arrivedBytes: snapshots.arrivedBytes,
    arrivingPerSecond: snapshots.pace.perSecond,
  }))
  serveChecksums(context, replicas, server, dispatcher)
  serveSalvage(context, replicas, server)
  serveRecovery(context, gossip, joiner, server)
  setAsideFenced(context, replicas)

  function start(): void {
    replicas.start()
    gossip.start()
    joiner.start()
    placer.start()
    balancer.start()
    startFolds(context, replicas, overlay, handoffs)
    startHousekeeping(context, replicas)
    startCompaction(context, replicas)
    startScrub(context)
    repair.start()
    raiseLevelWhenUpgraded(context, gossip)
  }

  return {
    context,
    server,
    replicas,
    overlay,
    snapshots,
    inventory,
    gossip,
    handoffs,
    splitter,
    leadMoves,
    recentMoves,
    repair,
    standing,
    warnings,
    start,
  }
}
