import { compareKeys, END, isEmpty, type Membership, type Span, START, withOutbox } from '@rangewave/protocol'
import type { SimCluster } from '../cluster/sim-cluster.js'

export interface KnownRange {
  id: string
  membership: Membership
  applied: number
  bounds: Span
  /** With the piece that it released last. */
  claim: Span
}

/**
 * Watches the furthest state that any replica of each range has applied. At every step of a run,
 * no key is inside two ranges' bounds, and every key is inside one's bounds or outbox. That holds until `recover`.
 */
export function watchOwnership(
  cluster: SimCluster,
  violations: Set<string>,
): { ranges: ReadonlyMap<string, KnownRange>; stop: () => void } {
  const ranges = new Map<string, KnownRange>()
  let stopped = false

  function look(): boolean {
    let changed = false
    for (const { replicas } of cluster.components()) {
      for (const { id, state } of replicas.held()) {
        const known = ranges.get(id)
        if (known && known.applied >= state.applied) continue
        const claim = withOutbox(state, state.outgoing)
        changed ||=
          known?.bounds.lo !== state.lo ||
          known.bounds.hi !== state.hi ||
          known.claim.lo !== claim.lo ||
          known.claim.hi !== claim.hi
        ranges.set(id, {
          id,
          membership: state.membership,
          applied: state.applied,
          bounds: { lo: state.lo, hi: state.hi },
          claim,
        })
      }
    }
    return changed
  }

  cluster.logListeners.push(() => {
    if (stopped || !look()) return
    const all = [...ranges.values()]
    const owners = all.filter(({ bounds }) => !isEmpty(bounds)).sort((a, b) => compareKeys(a.bounds.lo, b.bounds.lo))
    owners.forEach((range, index) => {
      const next = owners[index + 1]
      if (next && next.bounds.lo < range.bounds.hi)
        violations.add(`ranges ${range.id} and ${next.id} own the same keys`)
    })
    let reached = START
    for (const { claim } of all.sort((a, b) => compareKeys(a.claim.lo, b.claim.lo))) {
      if (claim.lo <= reached && claim.hi > reached) reached = claim.hi
    }
    if (reached !== END) violations.add(`no range has the keys from ${JSON.stringify(reached)} on`)
  })
  return { ranges, stop: () => (stopped = true) }
}
