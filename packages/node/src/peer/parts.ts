import { type Endpoint, Hints } from '@rangewave/protocol'
import { serveOperations } from '../admin/operations.js'
import { serveRecovery } from '../admin/recover.js'
import { serveReports } from '../admin/report.js'
import { serveSalvage } from '../admin/salvage.js'
import { serveSums } from '../admin/sums.js'
import { serveCaptures } from '../backup/captures.js'
import { Balancer } from '../balance/balancer.js'
import { Holdings } from '../cluster/holdings.js'
import { Newcomer } from '../cluster/newcomer.js'
import { keepSeats } from '../cluster/seats.js'
import { Copies } from '../copies/copies.js'
import { keepHouse } from '../copies/housekeeping.js'
import { serveRaft } from '../copies/raft-service.js'
import { Snapshots } from '../copies/snapshots.js'
import type { Core } from '../core/core.js'
import { Server } from '../core/server.js'
import { Gossip } from '../gossip/gossip.js'
import { Handoffs } from '../handoff/handoffs.js'
import { RecentMoves } from '../handoff/recent-moves.js'
import { mergeStrays } from '../handoff/strays.js'
import { serveMeetings } from '../overlay/meetings.js'
import { Overlay } from '../overlay/overlay.js'
import { servePartials } from '../query/partials.js'
import { serveData } from '../serving/data.js'
import { Dispatcher } from '../serving/dispatcher.js'
import { Forwarder } from '../serving/forwarder.js'
import { serveCommits } from '../transaction/commits.js'
import { serveValidation } from '../transaction/validation.js'

/** A peer's parts, for the simulator to look into and for the HTTP server to report on. */
export interface Parts {
  core: Core
  server: Server
  copies: Copies
  overlay: Overlay
  holdings: Holdings
  gossip: Gossip
  handoffs: Handoffs
  recentMoves: RecentMoves
  /** Sets going what acts of its own accord. */
  start(): void
}

/** Wires the parts together. They speak to no other peer of their own accord before `start`. */
export function assemble(core: Core, seeds: readonly Endpoint[], onLeft: () => void): Parts {
  const hints = new Hints(core.ports.clock, core.tunables.balanceMs)
  const server = new Server(core, hints)
  const copies = new Copies(core)
  const overlay = new Overlay(core, copies, server)
  const holdings = new Holdings(core, copies, new Snapshots(core, copies, server), overlay)
  const gossip = new Gossip(core, seeds, holdings, server)
  const dispatcher = new Dispatcher(core, copies, server, new Forwarder(core, copies, overlay, gossip, hints))
  const handoffs = new Handoffs(core, copies, dispatcher, gossip)
  const recentMoves = new RecentMoves(core, copies)
  const newcomer = new Newcomer(core, copies, gossip)
  const balancer = new Balancer({ core, copies, gossip, overlay, handoffs, newcomer, server, dispatcher, hints })

  serveRaft(core, copies, server)
  serveMeetings(core, overlay, dispatcher)
  serveData(core, dispatcher)
  servePartials(core, dispatcher)
  serveCommits(core, copies, dispatcher)
  serveValidation(core, dispatcher)
  serveCaptures(core, server, dispatcher)
  holdings.answerOffers(server, gossip)
  copies.on('primary', (primary) => keepSeats(core, gossip, primary))
  mergeStrays(core, copies, gossip, overlay, handoffs)

  serveOperations(core, copies, gossip, server, onLeft)
  serveReports(core, copies, gossip, overlay, server, recentMoves, () => balancer.notes.current())
  serveSums(core, copies, server, dispatcher)
  serveSalvage(core, copies, server)
  serveRecovery(core, gossip, newcomer, server)

  function start(): void {
    copies.start()
    gossip.start()
    newcomer.start()
    balancer.start()
    keepHouse(core, copies)
  }

  return { core, server, copies, overlay, holdings, gossip, handoffs, recentMoves, start }
}
