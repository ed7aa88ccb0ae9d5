import { type Descriptor, RangewaveError, SPLIT, votersOf } from '@rangewave/protocol'
import type { LocalReplicas } from '../replica/local-replicas.js'
import type { Primary } from '../replica/primary.js'
import type { PeerContext } from '../context/context.js'
import type { Gossip } from '../gossip/gossip.js'
import type { Dispatcher } from '../serving/dispatcher.js'
import { halfway } from '../split/halfway.js'
import { HandoffSource } from './source.js'
import { serveHandoffTarget } from './target.js'

/** Gives each primary its `HandoffSource`, and serves joining peers' requests for half of a range. */
export class Handoffs {
  readonly handoffSourceOf: (primary: Primary) => HandoffSource

  constructor(
    private readonly context: PeerContext,
    replicas: LocalReplicas,
    dispatcher: Dispatcher,
    gossip: Gossip,
  ) {
    serveHandoffTarget(context, replicas, dispatcher, (primary) => this.handoffSourceOf(primary).preemptBalancing())
    this.handoffSourceOf = replicas.perPrimary((primary) => new HandoffSource(context, primary, gossip))
    replicas.chores.add((primary) => (primary.state.outgoing ? this.handoffSourceOf(primary).resume() : undefined))
    dispatcher.onChange(SPLIT, (primary, { target }) => this.splitForJoiner(primary, target))
  }

  /** Keys never move to a new range that is less safe than the one they are in. */
  checkVoters(primary: Primary, target: Descriptor): void {
    const up = primary.activeVoters().filter(({ leaderPreference }) => leaderPreference !== 'declines')
    if (votersOf(target.membership).length < Math.min(this.context.settings.replicas, up.length)) {
      throw new RangewaveError('REFUSED', 'the new range has too few replicas')
    }
  }

  private async splitForJoiner(primary: Primary, target: Descriptor): Promise<object> {
    const handoffSource = this.handoffSourceOf(primary)
    if (primary.state.outgoing?.target.id === target.id) return {}
    this.checkVoters(primary, target)
    handoffSource.preemptBalancing()
    const goal = handoffSource.idle ? await halfway(primary) : undefined
    return new Promise((resolve, reject) => {
      const refuse = (): void =>
        reject(new RangewaveError('REFUSED', `range ${primary.replica.id} cannot be split now`))
      if (goal === undefined) return refuse()
      const plan = { target, side: 'right', goal, reason: 'join' } as const
      this.context.tasks.spawn(() => handoffSource.handOff(plan, { reserved: () => resolve({}) }).finally(refuse))
    })
  }
}
