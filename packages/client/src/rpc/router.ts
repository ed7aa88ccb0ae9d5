import {
  abortable,
  aborted,
  backoffMs,
  type Descriptor,
  errorOf,
  GET,
  GET_MANY,
  type RoutingHeader,
  ignoreExpected,
  isNewer,
  type Method,
  peersOf,
  type Ports,
  type Position,
  RangewaveError,
  type Reply,
  shuffled,
  sleep,
  type Tunables,
} from '@rangewave/protocol'
import { type Call, crowdedOut, isTransient, outOfTime, reserveMs, silenceMsFor } from './call.js'
import type { Routes } from './routes.js'
import type { RpcTarget, Rpc } from './rpc.js'

interface Attempt {
  to: RpcTarget
  routing: RoutingHeader | undefined
  /** It goes straight to the primary, which answers every request unless it fails. */
  direct?: boolean
}

/** These may go to any member of a range that shares its reads. */
const SHARED_READS = new Set([GET.name, GET_MANY.name])

const BACKOFF_FIRST_MS = 4
const BACKOFF_CAP_MS = 200

/** The weight of one reply in the average time that a change takes. */
const AVERAGE_GAIN = 1 / 8

/** Brings a request to the peer that can serve it, and tries again until its time is up. */
export class Router {
  /** The gateway that last worked, and so is likely to be connected. */
  private gatewayIndex = 0
  /** A moving average of the time from sending a change to its reply. */
  private changeMs = 0

  constructor(
    private readonly ports: Ports,
    private readonly tunables: Tunables,
    private readonly rpc: Rpc,
    private readonly routes: Routes,
    /** Peers that will pass a request on. */
    private readonly gateways: () => readonly RpcTarget[],
  ) {}

  within(timeoutMs: number, signal?: AbortSignal): Call {
    const startMs = this.ports.clock.now()
    return { startMs, deadlineMs: startMs + timeoutMs, signal }
  }

  toKey<In, Out>(method: Method<In, Out>, position: Position, input: In, call: Call): Promise<Out> {
    const { key, below } = position
    let lastPrimary: string | undefined
    let stalled: string | undefined
    return this.run(method, input, call, (failures, _routeUpdates, timedOut) => {
      const range = this.routes.cache.find(position)?.range
      // An attempt that timed out, on whatever path, points to its primary. The other members will know its successor.
      if (timedOut) stalled = lastPrimary ?? range?.primary
      lastPrimary = range?.primary
      const shared = (failures === 0 && range?.membership.sharesReads && SHARED_READS.has(method.name)) || undefined
      const routing = { key, below, range: range?.id, epoch: range?.epoch, visited: [], stale: call.stale, shared }
      // Every third failure goes by way of some other peer, in case the cached members are cut off or outdated.
      const members = range && failures % 3 !== 2 ? peersOf(range) : []
      const avoids = stalled !== undefined && members.length > 1
      const peers = avoids ? members.filter((peer) => peer !== stalled) : members
      const spread = call.stale || shared ? shuffled(this.ports.random, peers) : peers
      // A stale read that has failed tries the next nearest.
      const to = call.stale
        ? this.usable(this.rpc.nearestFirst(spread), failures)
        : this.usable(spread, Math.floor(failures / 3))
      return { to: to ?? this.gateway(failures, stalled), routing, direct: to !== undefined && to === range?.primary }
    })
  }

  /** Fails with `REFUSED` if the range has ended. */
  toRange<In, Out>(method: Method<In, Out>, range: Descriptor, input: In, call: Call): Promise<Out> {
    let known = range
    this.rpc.addressBook.learnMembers(range)
    const choose = (failures: number, routeUpdates: readonly Descriptor[]): Attempt => {
      const before = known.primary
      for (const each of routeUpdates) if (each.id === known.id && isNewer(each, known)) known = each
      if (known.ended) throw new RangewaveError('REFUSED', `range ${known.id} has ended`)
      const peers = peersOf(known)
      const offset = known.primary === before ? failures : 0
      const to = this.usable(peers, offset) ?? peers[offset % peers.length] ?? ''
      return { to, routing: { range: known.id, epoch: known.epoch, visited: [] } }
    }
    return this.run(method, input, call, choose)
  }

  toAny<In, Out>(method: Method<In, Out>, input: In, call: Call): Promise<Out> {
    return this.run(method, input, call, (failures) => ({ to: this.gateway(failures), routing: undefined }))
  }

  private async run<In, Out>(
    method: Method<In, Out>,
    input: In,
    call: Call,
    choose: (failures: number, routeUpdates: readonly Descriptor[], timedOut: boolean) => Attempt,
  ): Promise<Out> {
    const { clock, random } = this.ports
    const late = call.signal?.aborted ? undefined : this.tooLate(call, clock.now())
    if (late) throw late()
    const body = method.input.encode(input)
    let attemptMs = call.patient ? Infinity : (call.attemptMs ?? this.tunables.callTimeoutMs)
    let routeUpdates: Reply['routeUpdates'] = []
    let timedOut = false
    for (let failures = 0; ; failures++) {
      let inFlight = false
      let isAnswered = false
      const startMs = clock.now()
      try {
        if (call.signal?.aborted) throw aborted(call.signal)
        const { to, routing, direct } = choose(failures, routeUpdates, timedOut)
        const silenceMs = direct ? silenceMsFor(body, attemptMs, this.tunables) : undefined
        const leftMs = Math.max(1, call.deadlineMs - startMs)
        const timeoutMs = Math.ceil(silenceMs === undefined ? Math.min(attemptMs, leftMs) : leftMs)
        if (routing) routing.timeoutMs = Math.min(timeoutMs, 2 ** 31)
        const dialMs = routing?.key !== undefined && failures < 3 ? this.tunables.holdMs : attemptMs
        const request = { id: 0, method: method.name, body, routing }
        routeUpdates = []
        inFlight = true
        const reply = await abortable(
          this.rpc.send(to, method.protocol, request, timeoutMs, dialMs, silenceMs),
          call.signal,
        )
        isAnswered = true
        routeUpdates = reply.routeUpdates
        for (const each of routeUpdates) this.routes.learn(each)
        if (reply.failure) throw errorOf(reply.failure)
        if (call.inDoubt !== undefined) this.changeMs += (clock.now() - startMs - this.changeMs) * AVERAGE_GAIN
        return method.output.decode(reply.body)
      } catch (error) {
        if (!(error instanceof RangewaveError)) throw error
        const unanswered = error.code === 'OUTCOME_UNKNOWN' || (inFlight && error.code === 'ABORTED')
        if (unanswered && call.inDoubt === false) call.inDoubt = true
        // A forwarder gives up a little sooner. A large request goes straight to its primary for as long as that answers.
        timedOut = clock.now() - startMs >= 0.9 * attemptMs && body.length <= this.tunables.resendBytesMax
        if (clock.now() - startMs >= attemptMs) attemptMs *= 1.5
        const pauseMs = backoffMs(random, failures, BACKOFF_FIRST_MS, BACKOFF_CAP_MS)
        // While the secret is being changed, a peer may refuse a token that others take. The refusal has made it a suspect.
        const othersMayAdmit =
          error.code === 'UNAUTHORIZED' && !isAnswered && this.usable(this.gateways(), 0) !== undefined
        const retries = (isTransient(error) || othersMayAdmit) && (!call.failsFast || call.inDoubt)
        const nextMs = clock.now() + pauseMs
        if (!retries || nextMs >= call.deadlineMs || this.tooLate(call, nextMs)) throw finalError(error, call)
        await sleep(clock, pauseMs, call.signal).catch(ignoreExpected)
        if (this.tooLate(call, clock.now())) throw error
      }
    }
  }

  /** Set if a change that surely has not happened would have no time for its reply, and so is not to be sent. */
  private tooLate(call: Call, atMs: number): (() => RangewaveError) | undefined {
    if (call.inDoubt !== false) return undefined
    const leftMs = call.deadlineMs - atMs
    if (leftMs < reserveMs(call)) return outOfTime
    // A call in the first half of its time always goes, so the average cannot stay high for want of new replies.
    return leftMs < Math.min(2 * this.changeMs, atMs - call.startMs) ? crowdedOut : undefined
  }

  /** The first peer from `offset` on that is not a suspect. */
  private usable<T extends RpcTarget>(peers: readonly T[], offset: number): T | undefined {
    for (let step = 0; step < peers.length; step++) {
      const peer = peers[(offset + step) % peers.length]
      if (peer !== undefined && !this.rpc.isSuspect(peer)) return peer
    }
    return undefined
  }

  /** All of them, if there is no other. */
  private gatewaysBut(peer: string): readonly RpcTarget[] {
    const all = this.gateways()
    const address = peer && this.rpc.addressBook.get(peer)?.address
    const others = all.filter((each) => (typeof each === 'string' ? each !== peer : each.address !== address))
    return others.length > 0 ? others : all
  }

  private gateway(failures: number, stalled?: string): RpcTarget {
    const gateways = stalled === undefined ? this.gateways() : this.gatewaysBut(stalled)
    if (failures > 0) this.gatewayIndex++
    const gateway = this.usable(gateways, this.gatewayIndex) ?? gateways[this.gatewayIndex % gateways.length] ?? ''
    this.gatewayIndex = Math.max(0, gateways.indexOf(gateway))
    return gateway
  }
}

/** A call is in doubt, or else it did not happen, whatever its last attempt said. */
function finalError(last: RangewaveError, { inDoubt }: Call): RangewaveError {
  if (inDoubt) {
    const message = `the write may or may not have happened (${last.message}); read the key to find out`
    return new RangewaveError('OUTCOME_UNKNOWN', message, { cause: last })
  }
  return last.code === 'OUTCOME_UNKNOWN' ? new RangewaveError('UNAVAILABLE', last.message, { cause: last }) : last
}
