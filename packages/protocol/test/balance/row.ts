import {
  describe,
  DEFAULT_TUNABLES,
  type WaveContext,
  freshState,
  isLight,
  type Move,
  requestsCostModel,
  type PeerLoad,
} from '../../src/index.js'

export const THRES = 60

/** Peers in key order, each with its cost, and bytes if they matter. */
export function row(costs: number[], bytes: number[] = []): PeerLoad[] {
  const ranges = costs.map((_, at) =>
    describe(freshState(`${at}`, { peer: `${at}`, address: '', incarnation: 0, zone: '' }), `${at}`),
  )
  return ranges.map((range, at) => {
    const sides = { left: ranges[at - 1], right: ranges[at + 1] }
    return { range, cost: costs[at]!, thres: THRES, hottest: 0, step: 0, bytes: bytes[at] ?? 100, ...sides }
  })
}

/** A wave of the peer at `own`, which knows every other by gossip. */
export function examOf(peers: PeerLoad[], own: number, overrides: Partial<WaveContext> = {}): WaveContext {
  const locked = new Set([peers[own]])
  const lock = async (peer?: PeerLoad) => (peer && !locked.has(peer) ? (locked.add(peer), peer) : undefined)
  const mean = peers.reduce((sum, { cost }) => sum + cost, 0) / peers.length
  const means = { load: mean, keys: 0, bytes: 100, capacity: 1, peers: peers.length }
  const contactOf = ({ range }: PeerLoad) => ({ peer: range.id, address: '', incarnation: 0 })
  const infos = peers
    .filter((peer) => peer !== peers[own])
    .map((peer) => ({
      ...contactOf(peer),
      ...{ serial: 0, ageMs: 0, zone: '', replicaCount: 1, leaving: false, capacity: 1 },
      ...{ load: peer.cost, steadyLoad: peer.cost, keys: peer.cost, bytes: peer.bytes },
    }))
  return {
    own: peers[own]!,
    costModel: requestsCostModel(means, { capacity: 1, threshold: THRES }, DEFAULT_TUNABLES),
    means,
    infos,
    side: 'right',
    failures: 0,
    random: () => 0,
    gainMin: 10,
    hints: () => [],
    lockNext: (from, side) => lock(peers[Number(from[side]?.id)]),
    probe: (id, lightOnly) => lock(peers.find((peer) => peer.range.id === id && (!lightOnly || isLight(peer)))),
    probeRandom: () => lock(undefined),
    unlock: (members) => members.forEach((member) => locked.delete(member)),
    ...overrides,
  }
}

/** Makes the moves on paper. It fails on one between peers that are not neighbours by then. */
export function play(peers: PeerLoad[], moves: Move[]) {
  const order = [...peers]
  const costs = new Map(peers.map((peer) => [peer, peer.cost]))
  const peaks = new Map(costs)
  const pass = (from: PeerLoad, to: PeerLoad, side: string, amount: number) => {
    if (order[order.indexOf(from) + (side === 'left' ? -1 : 1)] !== to) throw new Error('not neighbours')
    if (amount < 0 || amount > costs.get(from)! + 1e-9) throw new Error('more than it has')
    costs.set(from, costs.get(from)! - amount).set(to, costs.get(to)! + amount)
    peaks.set(to, Math.max(peaks.get(to)!, costs.get(to)!))
  }
  for (const move of moves) {
    if (move.type === 'nix') {
      pass(move.from, move.to, move.side, costs.get(move.from)! - move.keep)
      continue
    }
    pass(move.helper, move.absorber, move.side, costs.get(move.helper)!)
    order.splice(order.indexOf(move.helper), 1)
    order.splice(order.indexOf(move.from) + 1, 0, move.helper)
    pass(move.from, move.helper, 'right', move.fraction * costs.get(move.from)!)
  }
  return { costs: peers.map((peer) => Math.round(1e6 * costs.get(peer)!) / 1e6), peaks }
}
