/**
 * A key that is read more than one peer should serve, after Mizutani et al.: its range is cut down to it, clients are told to
 * read from any member, and it gets non-voting readers until each copy has about a peer's share. They go when it cools.
 */
import { isJoining, keyAfter, type LoadPoint } from '@rangewave/protocol'
import { outsidersOf } from '../cluster/offers.js'
import type { Primary } from '../replica/primary.js'
import { isSettled } from '../split/splitter.js'
import type { LoadMeasure } from './overload.js'
import type { SpreaderDependencies } from './spreader.js'

/** A key with more writes than this share of its requests would keep its followers' reads waiting. */
const WRITES_SHARE_MAX = 1 / 4
/** A larger range is first cut down to its hot key, since every reader gets a copy. */
const UNCUT_BYTES_MAX = 64 * 1024
/** In `balancePatienceMs`: how long a key must be hot, and then cool. */
const PATIENCE = { hot: 1, cool: 5 }

export class HotKeys {
  /** Since when each range has been due for a change. */
  private readonly dueSinceMs = new WeakMap<Primary, number>()
  private isChanging = false

  constructor(private readonly parts: SpreaderDependencies) {}

  review(measure: LoadMeasure): void {
    const { context, replicas } = this.parts
    const { tasks, tunables, ports, cluster } = context
    if (this.isChanging || tunables.readersMax === 0 || measure.means.peers < 2) return
    const nowMs = ports.clock.now()
    for (const primary of replicas.primaries()) {
      const [patience, change] = this.changeFor(primary, measure) ?? []
      const sinceMs = this.dueSinceMs.get(primary) ?? nowMs
      if (change) this.dueSinceMs.set(primary, sinceMs)
      else this.dueSinceMs.delete(primary)
      if (!change || nowMs - sinceMs < (patience ?? 0) * tunables.balancePatienceMs || cluster.admin.paused) continue
      this.isChanging = true
      return tasks.spawn(() => change().finally(() => (this.isChanging = false)))
    }
  }

  private changeFor(
    primary: Primary,
    { share, slack }: LoadMeasure,
  ): [patience: number, () => Promise<void>] | undefined {
    const { replica, state } = primary
    const { members, sharesReads } = state.membership
    const rate = replica.load.steadyRate
    const isWritten = replica.writes.perSecond > WRITES_SHARE_MAX * rate * (sharesReads ? members.length : 1)
    const loadMax = share * (1 + slack)
    if (!sharesReads) {
      const hot = rate > loadMax && !isWritten && isSettled(primary) ? hottestOf(primary) : undefined
      return hot && hot.load > loadMax ? [PATIENCE.hot, () => this.share(primary, hot)] : undefined
    }
    if (isWritten || rate * members.length < share * (3 / 4)) return [PATIENCE.cool, () => this.unshare(primary)]
    const readers = members.filter(({ purpose }) => purpose === 'reads').length
    const hasRoom = readers < this.parts.context.tunables.readersMax && !members.some(isJoining)
    return rate > loadMax && hasRoom ? [PATIENCE.hot, () => this.addReader(primary)] : undefined
  }

  private async share(whole: Primary, { key }: LoadPoint): Promise<void> {
    const { context, splitter } = this.parts
    const isSmall = whole.state.bytes <= UNCUT_BYTES_MAX
    const primary = isSmall ? whole : await splitter.cutOut({ lo: key, hi: keyAfter(key) })
    await primary.changeMembership({ type: 'shareReads', on: true })
    primary.replica.load.scale(1 / primary.state.membership.members.length)
    context.ports.log.info({ range: primary.replica.id }, 'sharing the reads of a hot key')
  }

  private async unshare(primary: Primary): Promise<void> {
    await primary.changeMembership({ type: 'shareReads', on: false })
    this.parts.context.ports.log.info({ range: primary.replica.id }, 'a hot key has cooled')
  }

  private async addReader(primary: Primary): Promise<void> {
    const { gossip, leadMoves } = this.parts
    const { members } = primary.state.membership
    const outsiders = outsidersOf(gossip, primary)
    const [idlest] = outsiders.sort((a, b) => a.steadyLoad / a.capacity - b.steadyLoad / b.capacity)
    if (!idlest) return
    await leadMoves.addCopy(primary, idlest, 'reads')
    // The average would take seconds to show the new reader, and bring more meanwhile.
    primary.replica.load.scale(members.length / (members.length + 1))
  }
}

export function hottestOf({ replica: { load } }: Primary): LoadPoint | undefined {
  return load.points(load.steadyRate).sort((a, b) => b.load - a.load)[0]
}
