import {
  Directions,
  type Exam,
  type Hint,
  type Hints,
  isLight,
  type Outlook,
  type Policy,
  POLICY_BY_NAME,
  randomId,
  type Side,
} from '@rangewave/protocol'
import type { Newcomer } from '../cluster/newcomer.js'
import type { Copies } from '../copies/copies.js'
import type { Primary } from '../copies/primary.js'
import type { Core } from '../core/core.js'
import type { Server } from '../core/server.js'
import type { Gossip } from '../gossip/gossip.js'
import type { Handoffs } from '../handoff/handoffs.js'
import type { Overlay } from '../overlay/overlay.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { Draws } from './draws.js'
import { Gauge } from './gauge.js'
import { HeldLocks } from './held-locks.js'
import { Lock } from './lock.js'
import { makeMoves } from './moves.js'
import { Notes } from './notes.js'
import { Participant } from './participant.js'
import { Trigger } from './trigger.js'

interface BalancerParts {
  core: Core
  copies: Copies
  gossip: Gossip
  overlay: Overlay
  handoffs: Handoffs
  newcomer: Newcomer
  server: Server
  dispatcher: Dispatcher
  hints: Hints
}

/** Weighs this peer now and then, and when the cluster's policy says so, leads a wave. */
export class Balancer {
  readonly notes: Notes
  private readonly core: Core
  private readonly hints: Hints
  private readonly policy: Policy
  private readonly gauge: Gauge
  private readonly lock: Lock
  private readonly participant: Participant
  private readonly draws: Draws
  private readonly trigger: Trigger
  private readonly directions: Directions
  /** Set if this peer was light when last weighed. */
  private light: Omit<Hint, 'ageMs'> | undefined

  constructor({ core, copies, gossip, overlay, handoffs, newcomer, server, dispatcher, hints }: BalancerParts) {
    this.core = core
    this.hints = hints
    this.policy = POLICY_BY_NAME[core.settings.policy]
    this.gauge = new Gauge(core, copies, gossip, overlay)
    this.lock = new Lock(core)
    this.participant = new Participant(core, this.lock, this.gauge, handoffs, newcomer)
    this.draws = new Draws(core, this.gauge, overlay, server)
    this.notes = new Notes(core, this.gauge, server)
    this.trigger = new Trigger(core, this.policy.starts)
    this.directions = new Directions(core.ports.clock, core.ports.random, core.tunables)
    this.participant.serve(server, dispatcher, this.directions)
    hints.own = () => (this.lock.holder === undefined ? this.light : undefined)
  }

  start(): void {
    const { tasks, tunables } = this.core
    tasks.repeat(tunables.balanceMs, tasks.signal, () => this.review())
  }

  private review(): void {
    const home = this.gauge.home()
    this.light = undefined
    if (!home) return this.notes.clear()
    if (this.lock.holder !== undefined) return
    const outlook = this.gauge.outlook(home, this.policy)
    const { cost, thres, bytes } = outlook.own
    if (isLight(outlook.own)) this.light = { contact: this.core.self, fill: cost / thres, bytes }
    this.notes.review(home, outlook)
    if (!this.trigger.isDue(home, outlook)) return this.directions.reset()
    const side = this.participant.available() && this.directions.choose()
    const wave = randomId(this.core.ports.random)
    if (!side || !this.lock.take(wave, outlook.scale)) return
    this.trigger.started(outlook)
    this.core.tasks.spawn(() => this.lead(home, wave, outlook, side))
  }

  private async lead(home: Primary, wave: string, outlook: Outlook, side: Side): Promise<void> {
    const { core, policy } = this
    const locks = new HeldLocks(core, wave, outlook.scale, outlook.own)
    let made = 0
    try {
      if (policy.starts === 'overloaded') {
        // Only the profile shows a range that is heavy because of one huge row.
        outlook.own.cost = (await this.gauge.weigh(home, outlook.scale)).cost
        if (!this.trigger.isOverloaded(home, outlook)) return
      }
      made = await makeMoves(core, wave, locks, await policy.plan(this.exam(outlook, side, locks)))
    } finally {
      locks.keepOnly([])
      if (made > 0) this.directions.reset()
      else this.directions.failed(side)
      core.ports.log.debug({ wave, moves: made }, made > 0 ? 'a wave ended' : 'a wave moved nothing')
    }
  }

  private exam(outlook: Outlook, side: Side, locks: HeldLocks): Exam {
    const { ports, rpc, tunables, self } = this.core
    const hints = (): Hint[] => this.hints.newest().filter(({ contact }) => contact.peer !== self.peer)
    return {
      ...outlook,
      side,
      failures: this.directions.failures,
      random: ports.random,
      gainMin: outlook.scale.load * tunables.loadFloor,
      hints,
      lockNext: (from, toward) => locks.lockNext(from, toward),
      probe: (peer, lightOnly = false) => {
        for (const { contact } of hints()) if (contact.peer === peer) rpc.directory.learn(contact)
        this.hints.forget(peer)
        return locks.probe(peer, lightOnly)
      },
      probeRandom: async () => locks.probe(await this.draws.draw(), false),
      unlock: (members) => locks.unlock(members),
    }
  }
}
