import {
  abortable,
  aborted,
  backoffMs,
  type Descriptor,
  errorOf,
  hasCode,
  type RoutingHeader,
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
import type { Routes } from './routes.js'
import type { RpcTarget, Rpc } from './rpc.js'

/** One call, through all its attempts. */
export interface Call {
  deadlineMs: number
  signal?: AbortSignal | undefined
  /** Any replica may answer. */
  stale?: boolean | undefined
  /** For a call that changes something. It turns true once an attempt may have taken effect. */
  inDoubt?: boolean
  /** For work that takes long: one attempt may use all the time there is. */
  patient?: boolean
}

interface Attempt {
  to: RpcTarget
  routing: RoutingHeader | undefined
}

const BACKOFF_FIRST_MS = 4
const BACKOFF_CAP_MS = 200

/** Brings a request to the peer that can serve it, and tries again until its time is up. */
export class Router {
  /** The entry that last worked, and so is likely to be connected. */
  private entryIndex = 0

  constructor(
    private readonly ports: Ports,
    private readonly tunables: Tunables,
    private readonly rpc: Rpc,
    private readonly routes: Routes,
    /** Peers that will pass a request on. */
    private readonly entries: () => readonly RpcTarget[],
  ) {}

  within(timeoutMs: number, signal?: AbortSignal): Call {
    return { deadlineMs: this.ports.clock.now() + timeoutMs, signal }
  }

  toKey<In, Out>(method: Method<In, Out>, position: Position, input: In, call: Call): Promise<Out> {
    const { key, below } = position
    return this.run(method, input, call, (failures) => {
      const range = this.routes.cache.find(position)?.range
      const routing = { key, below, range: range?.id, epoch: range?.epoch, visited: [], stale: call.stale }
      // Every third failure goes by way of some other peer, in case the cached members are cut off or outdated.
      const peers = range && failures % 3 !== 2 ? peersOf(range) : []
      const to = this.usable(call.stale ? shuffled(this.ports.random, peers) : peers, Math.floor(failures / 3))
      return { to: to ?? this.entry(failures), routing }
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
      const turn = known.primary === before ? failures : 0
      const to = this.usable(peers, turn) ?? peers[turn % peers.length] ?? ''
      return { to, routing: { range: known.id, epoch: known.epoch, visited: [] } }
    }
    return this.run(method, input, call, choose)
  }

  toAny<In, Out>(method: Method<In, Out>, input: In, call: Call): Promise<Out> {
    return this.run(method, input, call, (failures) => ({ to: this.entry(failures), routing: undefined }))
  }

  private async run<In, Out>(
    method: Method<In, Out>,
    input: In,
    call: Call,
    choose: (failures: number, routeUpdates: readonly Descriptor[]) => Attempt,
  ): Promise<Out> {
    const { clock, random } = this.ports
    const body = method.input.encode(input)
    let attemptMs = call.patient ? Infinity : this.tunables.callTimeoutMs
    let routeUpdates: Reply['routeUpdates'] = []
    for (let failures = 0; ; failures++) {
      let inFlight = false
      const startMs = clock.now()
      try {
        if (call.signal?.aborted) throw aborted(call.signal)
        const { to, routing } = choose(failures, routeUpdates)
        const timeoutMs = Math.ceil(Math.max(1, Math.min(attemptMs, call.deadlineMs - startMs)))
        if (routing) routing.timeoutMs = Math.min(timeoutMs, 2 ** 31)
        const dialMs = routing?.key !== undefined && failures < 3 ? this.tunables.holdMs : timeoutMs
        const request = { id: 0, method: method.name, body, routing }
        routeUpdates = []
        inFlight = true
        const reply = await abortable(this.rpc.send(to, method.protocol, request, timeoutMs, dialMs), call.signal)
        routeUpdates = reply.routeUpdates
        for (const each of routeUpdates) this.routes.learn(each)
        if (reply.failure) throw errorOf(reply.failure)
        return method.output.decode(reply.body)
      } catch (error) {
        if (!(error instanceof RangewaveError)) throw error
        const unanswered = error.code === 'OUTCOME_UNKNOWN' || (inFlight && error.code === 'ABORTED')
        if (unanswered && call.inDoubt === false) call.inDoubt = true
        if (clock.now() - startMs >= attemptMs) attemptMs *= 1.5
        const pauseMs = backoffMs(random, failures, BACKOFF_FIRST_MS, BACKOFF_CAP_MS)
        const passing = hasCode(error, 'UNAVAILABLE', 'OUTCOME_UNKNOWN', 'OVERLOADED')
        // A last attempt with no time for its reply would put in doubt a change that surely has not happened.
        const reserveMs = call.inDoubt === false ? Math.min(clock.now() - startMs, BACKOFF_CAP_MS) : 0
        if (!passing || clock.now() + pauseMs + reserveMs >= call.deadlineMs) throw finalError(error, call)
        await sleep(clock, pauseMs)
      }
    }
  }

  /** The first peer from `turn` on that is not a suspect. */
  private usable<T extends RpcTarget>(peers: readonly T[], turn: number): T | undefined {
    for (let step = 0; step < peers.length; step++) {
      const peer = peers[(turn + step) % peers.length]
      if (peer !== undefined && !this.rpc.isSuspect(peer)) return peer
    }
    return undefined
  }

  private entry(failures: number): RpcTarget {
    const entries = this.entries()
    if (failures > 0) this.entryIndex++
    const entry = this.usable(entries, this.entryIndex) ?? entries[this.entryIndex % entries.length] ?? ''
    this.entryIndex = Math.max(0, entries.indexOf(entry))
    return entry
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
