import { type CopyReport, REPORT } from '@rangewave/protocol'
import type { Copies } from '../copies/copies.js'
import type { Copy } from '../copies/copy.js'
import type { Core } from '../core/core.js'
import type { Server } from '../core/server.js'
import type { Gossip } from '../gossip/gossip.js'
import type { RecentMoves } from '../handoff/recent-moves.js'
import type { Overlay } from '../overlay/overlay.js'

/** Tells whoever surveys the cluster what this peer holds. */
export function serveReports(
  core: Core,
  copies: Copies,
  gossip: Gossip,
  overlay: Overlay,
  server: Server,
  recentMoves: RecentMoves,
  notes: () => string[],
): void {
  function reportOf(copy: Copy, forCheck: boolean): CopyReport {
    const { keys, bytes, moves, giving, taking, version } = copy.state
    const { lastIndex: lastLogIndex, lastTerm: lastLogTerm } = copy.raft.log
    const links = overlay.linksOf(copy.id).filter(({ level }) => forCheck || level === 0)
    if (forCheck) overlay.menderOf(copy.id)?.nudge()
    const role = { range: copy.describe(), seat: copy.seat, leading: copy.primary !== undefined }
    return {
      ...role,
      keys,
      bytes,
      load: copy.load.rate,
      moves,
      giving,
      taking,
      lastLogIndex,
      lastLogTerm,
      links,
      version,
      membership: copy.raft.log.latest.membership,
      retired: copies.isRetired(copy.id),
    }
  }

  server.handle(REPORT, ({ forCheck }) => ({
    card: gossip.card(),
    served: core.self.served,
    copies: [...copies.held()].map((copy) => reportOf(copy, forCheck)),
    contacts: gossip.view.fresh().filter(({ peer }) => !core.rpc.isSuspect(peer)),
    notes: notes(),
    recent: recentMoves.all(),
  }))
}
