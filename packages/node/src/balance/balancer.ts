/**
 * The wave protocol of NIXMIG, as the peer that starts a wave runs it for one range a peer. `auto`'s is in spreader.ts.
 *
 * 1. The peer finds itself overloaded (trigger.ts), and takes its own wave lock.
 * 2. The policy locks neighbours and remote helpers, learns their loads, and plans moves (protocol's balance/).
 * 3. The locked peers make the moves as handoffs (moves.ts), and each is unlocked when its part is over.
 *
 * Invariant: keys move only by handoff, which is safe by itself. Wave locks are leases that only keep waves from
 * undoing each other's work.
 */
import {
  Directions,
  type WaveContext,
  type Hint,
  type Hints,
  isLight,
  keyLoadMax,
  type LoadView,
  type Policy,
  POLICY_BY_NAME,
  randomId,
  type Side,
} from '@rangewave/protocol'
import type { Joiner } from '../cluster/joiner.js'

import type { Primary } from '../replica/primary.js'
import { hasManyRanges, type PeerContext } from '../context/context.js'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Handoffs } from '../handoff/handoffs.js'
import type { Overlay } from '../overlay/overlay.js'
import { HotKeys } from './hot-keys.js'
import { Overload } from './overload.js'
import { Spreader, type SpreaderDependencies } from './spreader.js'
import { PeerSampler } from './peer-sampler.js'
import { LoadMeter } from './load-meter.js'
import { HeldLocks } from './held-locks.js'
import { WaveLock } from './wave-lock.js'
import { makeMoves } from './moves.js'
import { BalanceNotes } from './notes.js'
import { Participant } from './participant.js'
import { Trigger } from './trigger.js'

interface BalancerDependencies extends SpreaderDependencies {
  overlay: Overlay
  handoffs: Handoffs
  joiner: Joiner
}

/** Measures this peer's load periodically, and starts a wave when the cluster's policy calls for one. */
export class Balancer {
  readonly notes: BalanceNotes
  private readonly context: PeerContext
  private readonly hints: Hints
  private readonly meter: LoadMeter
  private readonly lock: WaveLock
  private readonly participant: Participant
  private readonly sampler: PeerSampler
  private readonly trigger: Trigger
  private readonly directions: Directions
  private readonly replicas: LocalReplicas
  private readonly overload: Overload
  private readonly spreader: Spreader
  private readonly hotKeys: HotKeys
  /** Set if this peer was light when last weighed. */
  private light: Omit<Hint, 'ageMs'> | undefined

  constructor(parts: BalancerDependencies) {
    const { context, replicas, gossip, overlay, handoffs, joiner, server, dispatcher, hints } = parts
    this.replicas = replicas
    this.context = context
    this.hints = hints
    this.meter = new LoadMeter(context, replicas, gossip, overlay)
    this.lock = new WaveLock(context)
    this.participant = new Participant(context, this.lock, this.meter, handoffs, joiner)
    this.sampler = new PeerSampler(context, this.meter, overlay, server)
    this.notes = new BalanceNotes(context, server)
    this.overload = new Overload(context, replicas, gossip)
    this.spreader = new Spreader(parts, this.lock, this.overload)
    this.hotKeys = new HotKeys(parts)
    this.trigger = new Trigger(context)
    this.directions = new Directions(context.ports.clock, context.ports.random, context.tunables)
    this.participant.serve(server, dispatcher, this.directions)
    hints.own = () => (this.lock.holder === undefined ? this.light : undefined)
  }

  start(): void {
    const { tasks, tunables } = this.context
    tasks.repeat(tunables.balanceMs, tasks.signal, () =>
      hasManyRanges(this.context) ? this.reviewPeer() : this.reviewHome(),
    )
  }

  private get policy(): Policy {
    return POLICY_BY_NAME[this.context.settings.policy]
  }

  private reviewPeer(): void {
    const measure = this.overload.measure()
    const { own, means, share, slack } = measure
    const fill = own.steadyLoad / share
    this.light = isLight({ cost: fill, thres: 1 }) ? { contact: this.context.self, fill, bytes: own.bytes } : undefined
    this.notes.review(this.replicas.primaries(), { means, share: share * (1 + slack), isFair: fill <= 1 + slack })
    const { isDue, isOverloaded } = this.overload.review(measure)
    if (this.lock.holder === undefined) this.hotKeys.review(measure)
    this.spreader.review(isDue, isOverloaded)
  }

  private reviewHome(): void {
    const home = this.meter.home()
    this.light = undefined
    if (!home) return this.notes.clear()
    if (this.lock.holder !== undefined) return
    const loadView = this.meter.loadView(home, this.policy)
    const { cost, thres, bytes } = loadView.own
    if (isLight(loadView.own)) this.light = { contact: this.context.self, fill: cost / thres, bytes }
    const { means, costModel } = loadView
    this.notes.review([home], {
      means,
      share: keyLoadMax(costModel, thres),
      isFair: cost <= thres * (1 + costModel.slack),
    })
    if (!this.trigger.isDue(this.policy, home, loadView)) return this.directions.reset()
    const side = this.participant.available() && this.directions.choose()
    const wave = randomId(this.context.ports.random)
    if (!side || !this.lock.take(wave, loadView.costModel)) return
    this.trigger.started(loadView)
    this.context.tasks.spawn(() => this.lead(home, wave, loadView, side))
  }

  private async lead(home: Primary, wave: string, loadView: LoadView, side: Side): Promise<void> {
    const { context, policy } = this
    const locks = new HeldLocks(context, wave, loadView.costModel, loadView.own)
    let made = 0
    try {
      if (policy.starts === 'overloaded') {
        // Only the profile shows a range that is heavy because of one huge row.
        loadView.own.cost = (await this.meter.weigh(home, loadView.costModel)).cost
        if (!this.trigger.isOverloaded(home, loadView)) return
      }
      made = await makeMoves(context, wave, locks, await policy.plan(this.waveContext(loadView, side, locks)))
    } finally {
      locks.keepOnly([])
      if (made > 0) this.directions.reset()
      else this.directions.failed(side)
      context.ports.log.debug({ wave, moves: made }, made > 0 ? 'a wave ended' : 'a wave moved nothing')
    }
  }

  private waveContext(loadView: LoadView, side: Side, locks: HeldLocks): WaveContext {
    const { ports, rpc, tunables, self } = this.context
    const hints = (): Hint[] => this.hints.newest().filter(({ contact }) => contact.peer !== self.peer)
    return {
      ...loadView,
      side,
      failures: this.directions.failures,
      random: ports.random,
      gainMin: loadView.costModel.load * tunables.loadFloor,
      hints,
      lockNext: (from, toward) => locks.lockNext(from, toward),
      probe: (peer, lightOnly = false) => {
        for (const { contact } of hints()) if (contact.peer === peer) rpc.addressBook.learn(contact)
        this.hints.forget(peer)
        return locks.probe(peer, lightOnly)
      },
      probeRandom: async () => locks.probe(await this.sampler.lookup(), false),
      unlock: (members) => locks.unlock(members),
    }
  }
}
