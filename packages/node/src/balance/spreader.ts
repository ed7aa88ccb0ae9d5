/**
 * A wave under `auto`, as the overloaded peer runs it.
 *
 * 1. It takes its own wave lock, and locks helpers that gossip and hints say have room. Their answers bring their true loads.
 * 2. It plans which slices of its ranges go to whom (protocol's balance/auto.ts).
 * 3. It cuts each slice out in place, and passes its lead, or sends one copy and then the lead. If its work is following
 *    others' writes, it asks their primaries to move its replicas.
 *
 * Invariant: splits and changes of members are safe by themselves. Wave locks only keep waves from filling one helper twice.
 */
import {
  backoffMs,
  ENLIST,
  type Helper,
  type Hints,
  type HotSlice,
  ignoreExpected,
  isEmpty,
  keepsZones,
  type LedRange,
  meansOf,
  memberAt,
  MOVE_FOLLOWER,
  type PeerInfo,
  planSlices,
  randomId,
  RangewaveError,
  readProfile,
  RENEW,
  sum,
  TAKE_LOAD,
  UNLOCK,
  votersOf,
} from '@rangewave/protocol'
import { followerWorkOf, homesOf } from '../cluster/inventory.js'
import type { LeadMoves } from '../cluster/lead-moves.js'
import type { PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Primary } from '../replica/primary.js'
import type { Server } from '../rpc/server.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { isSettled, type Splitter } from '../split/splitter.js'
import { ORDER_TIMEOUT_MS } from './moves.js'
import type { Overload } from './overload.js'
import type { WaveLock } from './wave-lock.js'

export interface SpreaderDependencies {
  context: PeerContext
  replicas: LocalReplicas
  gossip: Gossip
  splitter: Splitter
  leadMoves: LeadMoves
  server: Server
  dispatcher: Dispatcher
  hints: Hints
}

interface Enlisted {
  info: PeerInfo
  threshold: number | undefined
}

const ROUNDS_MAX = 3
const HELPERS_MAX = 24
/** Gossip and hints are stale, so a round asks for this many times the room that is needed. */
const OVERBOOKING = 1.5
/** The least share of a peer's load that is worth a move. */
const GAIN_MIN = 1 / 64
/** The most load that is moved uncut, as a share of what a peer is filled to. */
const UNCUT_MAX = 1 / 8
/** A larger range is copied only in slices, and so not for a follower's work. */
const UNCUT_BYTES_MAX = 256 * 1024
/** After this many failed waves there is taken to be no room under the threshold, and peers even out above it. */
const FAILURES_BEFORE_EVENING = 4

export class Spreader {
  private failures = 0
  private restsUntilMs = 0

  constructor(
    private readonly parts: SpreaderDependencies,
    private readonly lock: WaveLock,
    private readonly overload: Overload,
  ) {
    const { context, server, dispatcher, gossip, hints, replicas, leadMoves } = parts
    const { self } = context
    server.handle(ENLIST, ({ wave }) => {
      const locked = this.mayBalance && !self.onProbation && lock.take(wave)
      return { locked, info: gossip.info(), threshold: self.threshold, light: hints.offer() }
    })
    server.handle(TAKE_LOAD, ({ range, points }) => (replicas.get(range)?.load.add(points), {}))
    dispatcher.onRange(MOVE_FOLLOWER, async (primary, { replicaId, to }) => {
      const { membership } = primary.state
      const follower = memberAt(membership, replicaId)
      const isSafe = follower && isSettled(primary) && keepsZones(votersOf(membership), follower, to.zone)
      if (!isSafe || primary.replica.load.tail) throw new RangewaveError('REFUSED', 'the follower stays where it is')
      gossip.take(to)
      await leadMoves.moveFollower(primary, follower, to)
      return {}
    })
  }

  review(isDue: boolean, isOverloaded: boolean): void {
    const { ports, tasks } = this.parts.context
    if (!isOverloaded) this.failures = this.restsUntilMs = 0
    if (!isDue || !this.mayBalance || ports.clock.now() < this.restsUntilMs) return
    const wave = randomId(ports.random)
    if (this.lock.take(wave)) tasks.spawn(() => this.lead(wave))
  }

  private get mayBalance(): boolean {
    const { cluster, self } = this.parts.context
    return !cluster.admin.paused && self.intent === 'staying'
  }

  private async lead(wave: string): Promise<void> {
    const { ports, rpc, tasks, tunables } = this.parts.context
    const enlisted = new Map<string, Enlisted>()
    const ended = new AbortController()
    tasks.repeat(tunables.lockLeaseMs / 4, ended.signal, () => {
      this.lock.renew(wave)
      for (const peer of enlisted.keys()) rpc.notify(peer, RENEW, { wave })
    })
    const keepOnly = (peers: readonly string[]): void => {
      for (const peer of enlisted.keys()) {
        if (!peers.includes(peer) && enlisted.delete(peer)) rpc.notify(peer, UNLOCK, { wave })
      }
    }
    let made = 0
    try {
      await this.enlist(wave, enlisted)
      made = await this.shed([...enlisted.values()], keepOnly)
    } finally {
      ended.abort()
      keepOnly([])
      this.lock.release(wave)
      this.failures = made > 0 ? 0 : this.failures + 1
      const restMs = backoffMs(ports.random, this.failures, tunables.balanceMs, tunables.balanceBackoffCapMs)
      this.restsUntilMs = made > 0 ? 0 : ports.clock.now() + restMs
      ports.log.debug({ wave, moves: made }, made > 0 ? 'a wave ended' : 'a wave moved nothing')
    }
  }

  private async enlist(wave: string, enlisted: Map<string, Enlisted>): Promise<void> {
    const { context, gossip, hints } = this.parts
    const tried = new Set([context.self.peer])
    const ask = async (peer: string): Promise<void> => {
      tried.add(peer)
      hints.forget(peer)
      const reply = await context.rpc.call(peer, ENLIST, { wave }).catch(ignoreExpected)
      if (!reply) return
      gossip.take(reply.info)
      hints.take(reply.light)
      if (reply.locked) enlisted.set(peer, { info: reply.info, threshold: reply.threshold })
    }
    for (let round = 0; round < ROUNDS_MAX; round++) {
      const { excess, fill, helpers } = this.weigh([...enlisted.values()])
      let wanted = OVERBOOKING * (excess - sum(helpers.map(({ room }) => room)))
      const peers: string[] = []
      for (const { peer, room } of this.candidates(fill)) {
        if (wanted < GAIN_MIN * fill || enlisted.size + peers.length >= HELPERS_MAX) break
        if (tried.has(peer) || peers.includes(peer)) continue
        peers.push(peer)
        wanted -= room
      }
      if (peers.length === 0) return
      await Promise.all(peers.map(ask))
    }
  }

  /** The peers that were last heard to have room: those that hold this one's busy ranges, and then the newest news. */
  private candidates(fill: number): { peer: string; room: number }[] {
    const { context, gossip, hints, replicas } = this.parts
    const busy = replicas.primaries().filter(({ replica }) => replica.load.steadyRate > GAIN_MIN * fill)
    const holders = new Set(busy.flatMap(({ state }) => votersOf(state.membership).map(({ peer }) => peer)))
    const gossiped = gossip.live().map(({ peer, ageMs, steadyLoad, capacity }) => {
      return { peer, ageMs, room: (fill * capacity) / context.self.capacity - steadyLoad }
    })
    const hinted = hints.newest().map(({ contact, ageMs, fill: share }) => {
      context.rpc.addressBook.learn(contact)
      return { peer: contact.peer, ageMs, room: (1 - share) * fill }
    })
    const rank = ({ peer, room }: { peer: string; room: number }): number =>
      holders.has(peer) ? 0 : room > fill / 2 ? 1 : 2
    return [...gossiped, ...hinted]
      .filter(({ room }) => room > GAIN_MIN * fill)
      .sort((a, b) => rank(a) - rank(b) || a.ageMs - b.ageMs)
  }

  /** What this peer is filled to, its load above that, and the room that its helpers have. */
  private weigh(enlisted: readonly Enlisted[]): { fill: number; excess: number; helpers: Helper[] } {
    const { self } = this.parts.context
    const { own, share, slack, means } = this.overload.measure()
    const evens = this.failures >= FAILURES_BEFORE_EVENING && self.threshold !== undefined
    const local = meansOf([own, ...enlisted.map(({ info }) => info)])
    const level = enlisted.length > 0 ? local.load / local.capacity : means.load / means.capacity
    const fill = evens ? Math.max(share, level * self.capacity) : share
    const helpers = enlisted.map(({ info, threshold }): Helper => {
      const scaled = (fill * info.capacity) / self.capacity
      const limit =
        threshold === undefined || evens
          ? scaled
          : self.threshold === undefined
            ? Math.min(scaled, threshold)
            : threshold
      return {
        peer: info.peer,
        room: limit - info.steadyLoad,
        roomMax: limit * (1 + (3 / 4) * slack) - info.steadyLoad,
      }
    })
    const isOver = own.steadyLoad > fill * (fill > share ? 1.2 : 1 + slack)
    return { fill, excess: isOver ? own.steadyLoad - fill : 0, helpers: helpers.filter(({ room }) => room > 0) }
  }

  /** Returns how many moves were made. */
  private async shed(enlisted: readonly Enlisted[], keepOnly: (peers: readonly string[]) => void): Promise<number> {
    const { replicas, splitter, leadMoves } = this.parts
    const { fill, excess, helpers } = this.weigh(enlisted)
    if (excess === 0 || helpers.length === 0) return 0
    const infoOf = (peer: string | undefined): PeerInfo | undefined =>
      enlisted.find(({ info }) => info.peer === peer)?.info
    const led = replicas
      .primaries()
      .filter((each) => isSettled(each) && !isEmpty(each.state) && each.replica.load.steadyRate > 0)
    const ranges = await Promise.all(led.map((primary) => profileOf(primary, fill)))
    const gainMin = GAIN_MIN * (fill + excess)
    const slices = planSlices(ranges, helpers, excess, gainMin)
    const followers = this.planFollowers(helpers, slices, excess, gainMin)
    keepOnly([...slices, ...followers].map(({ peer }) => peer))

    const moves = followers.map(({ peer, move }) => move(infoOf(peer)))
    const given = new Set<string>()
    const give = async (cut: Promise<Primary>, to: PeerInfo | undefined): Promise<boolean> => {
      const primary = await cut
      if (!to || !this.mayBalance) return false
      given.add(primary.replica.id)
      if (primary.replica.isHome && homesOf(replicas).every(({ id }) => given.has(id))) return false
      await leadMoves.giveLead(primary, to, 'lead')
      return true
    }
    const cuts = this.mayBalance ? splitter.cutOutEach(slices) : []
    moves.push(...cuts.map((cut, at) => give(cut, infoOf(slices[at]?.peer)).catch(ignoreExpected)))
    return (await Promise.all(moves)).filter(Boolean).length
  }

  /** For the excess that the slices leave: the followers whose work is dearest for their bytes. */
  private planFollowers(
    helpers: readonly Helper[],
    slices: readonly HotSlice[],
    excess: number,
    gainMin: number,
  ): { peer: string; move: (to: PeerInfo | undefined) => Promise<boolean | undefined> }[] {
    const { context, replicas } = this.parts
    const takenBy = (peer: string): number => sum(slices.map((slice) => (slice.peer === peer ? slice.load : 0)))
    const rooms = new Map(helpers.map(({ peer, room }) => [peer, room - takenBy(peer)]))
    excess -= sum(slices.map(({ load }) => load))
    const followed = replicas.all().map((replica) => ({ replica, work: followerWorkOf(replica) }))
    return followed
      .filter(({ work, replica }) => work >= gainMin && !replica.isHome && replica.state.bytes <= 4 * UNCUT_BYTES_MAX)
      .sort((a, b) => b.work / (1 + b.replica.state.bytes) - a.work / (1 + a.replica.state.bytes))
      .flatMap(({ replica, work }) => {
        const isMember = (peer: string): boolean => replica.state.membership.members.some((each) => each.peer === peer)
        const [peer, room] = [...rooms].find(([each, left]) => left >= work && !isMember(each)) ?? []
        if (peer === undefined || room === undefined || excess < work / 2) return []
        rooms.set(peer, room - work)
        excess -= work
        const move = async (to: PeerInfo | undefined): Promise<boolean | undefined> => {
          const routing = { range: replica.id, visited: [] }
          const order = to && { replicaId: replica.replicaId, to }
          const { primary } = replica.describe()
          return (
            order &&
            context.rpc.call(primary, MOVE_FOLLOWER, order, ORDER_TIMEOUT_MS, routing).then(() => true, ignoreExpected)
          )
        }
        return [{ peer, move }]
      })
  }
}

/** A small range with little load moves whole, so its rows need no reading. */
async function profileOf({ replica, state }: Primary, fill: number): Promise<LedRange> {
  const { lo, hi, keys, bytes } = state
  const load = replica.load.steadyRate
  const voters = votersOf(state.membership).map(({ peer }) => peer)
  const mayBeCut = load > (bytes > UNCUT_BYTES_MAX ? GAIN_MIN : UNCUT_MAX) * fill
  const profile = mayBeCut
    ? await readProfile(replica.range, replica.load.points(load))
    : [{ key: lo, load, keys, bytes }]
  return { lo, hi, voters, profile }
}
