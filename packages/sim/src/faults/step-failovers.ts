import type { Random } from '@rangewave/protocol'
import type { SimCluster } from '../cluster/sim-cluster.js'
import type { Machine } from '../world/machine.js'
import type { Nemesis } from './nemesis.js'

const HANDOFF_STEPS = ['begun', 'reservation logged', 'reserved', 'released', 'adopted', 'delivered', 'closed']

const OTHER_STEPS = ['split marked', 'split counted', 'split applied', 'passing the lead']

const FAILOVER_PATHS = [...HANDOFF_STEPS.map((step) => `handoff ${step}`), ...OTHER_STEPS].map(
  (step) => `failover after: ${step}`,
)

/** Takes a peer out now and then just as it logs a step of a move, and notes it once another leads that range. */
export function injectStepFailovers(
  cluster: SimCluster,
  nemesis: Nemesis,
  random: Random,
  note: (path: string) => void,
): void {
  const chance = random() < 0.3 ? 0 : random() * 0.06
  const injected = new Map<unknown, { path: string; machine: Machine }>()
  cluster.logListeners.push(({ machine, message, fields }) => {
    const path = `failover after: ${message}`
    if (message === 'became primary') {
      const injection = injected.get(fields.range)
      injected.delete(fields.range)
      if (injection && injection.machine !== machine) note(injection.path)
    } else if (nemesis.active && FAILOVER_PATHS.includes(path) && random() < chance) {
      injected.set(fields.range, { path, machine })
      cluster.world.after(random() < 0.5 ? 0 : random() * 3, () => nemesis.depose(machine))
    }
  })
}
