import { hasManyRanges, isSettled, type PeerComponents, type Primary } from '@rangewave/node'
import {
  edge,
  ignoreExpected,
  type Key,
  keyAfter,
  opposite,
  pick,
  type Random,
  readSome,
  shuffled,
  SIDES,
  toKey,
  votersOf,
} from '@rangewave/protocol'

/** `cut` is a key inside the range, if it has one. */
type Move = (
  peer: PeerComponents,
  primary: Primary,
  random: Random,
  cut: Key | undefined,
) => Promise<unknown> | undefined

/** Boundaries are put among this many of a range's index entries too. */
const ENTRIES_MAX = 200

/** Has one of a peer's primaries make a move, whatever the load. With one range a peer, that is always a handoff. */
export async function forceMove(peer: PeerComponents, random: Random, keys: readonly string[]): Promise<void> {
  const primary = pick(random, peer.replicas.primaries())
  if (!primary) return
  const { lo, hi, entryBytes } = primary.state
  const entries = entryBytes
    ? (await readSome(primary.replica.range.entries.scan({ lo, hi }, false), ENTRIES_MAX, Infinity)).pairs
    : []
  const candidates = [
    ...keys.map(toKey),
    ...shuffled(
      random,
      entries.map(([key]) => key),
    ).slice(0, keys.length),
  ]
  const inside = candidates.flatMap((key) => [key, keyAfter(key)]).filter((key) => key > lo && key < hi)
  const moves = hasManyRanges(peer.context)
    ? [handOff, handOff, split, split, moveLead, moveFollower, shareReads]
    : [handOff]
  await pick(random, moves)?.(peer, primary, random, pick(random, inside))?.catch(ignoreExpected)
}

/** Gives a neighbour a slice, or everything. A peer that is left with no range joins again, which completes a migration. */
const handOff: Move = ({ overlay, handoffs }, primary, random, inside) => {
  const side = pick(random, SIDES) ?? 'left'
  const target = overlay.linkRepairOf(primary.replica.id)?.links.get(0, side)
  if (!target) return undefined
  const cut = random() < 0.3 ? undefined : inside
  const goal = cut ?? edge(primary.state, opposite(side))
  const pace = (): number | 'stop' => (random() < 0.05 ? 'stop' : random() ** 4 * 200)
  return handoffs.handoffSourceOf(primary).handOff({ target, side, goal, reason: cut ? 'nix' : 'vacate' }, { pace })
}

/** Also while the members are changing, which the peers' own splits avoid. */
const split: Move = ({ splitter }, primary, _random, cut) =>
  cut === undefined ? undefined : splitter.splitAt(primary, cut)

const moveLead: Move = ({ gossip, leadMoves }, primary, random) => {
  const to = pick(random, gossip.live())
  return to && isSettled(primary) ? leadMoves.giveLead(primary, to, 'lead') : undefined
}

const moveFollower: Move = ({ gossip, leadMoves, context }, primary, random) => {
  const followers = votersOf(primary.state.membership).filter(({ peer }) => peer !== context.self.peer)
  const [follower, to] = [pick(random, followers), pick(random, gossip.live())]
  return follower && to && isSettled(primary) ? leadMoves.moveFollower(primary, follower, to) : undefined
}

/** Treats the range as a hot key's, until its primary finds it cool. */
const shareReads: Move = async ({ gossip, leadMoves }, primary, random) => {
  await primary.changeMembership({ type: 'shareReads', on: true })
  const reader = pick(random, gossip.live())
  if (reader && random() < 0.5) await leadMoves.addCopy(primary, reader, 'reads')
}
