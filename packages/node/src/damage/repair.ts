import { sleep } from '@rangewave/protocol'
import { gapsAndOverlaps, survey } from '../cluster/survey.js'
import type { PeerContext } from '../context/context.js'
import { loadStoreLoss, predatesLoss, StoreLoss } from '../context/store-loss.js'
import { KEYS } from '../store/layout.js'

const PASS_PERIODS = 4

/** Follows the repair of a store that was reset, and removes the damaged files once every range is whole again. */
export class StoreRepair {
  /** Undefined unless this process started with a repair to finish. */
  private readonly loss: StoreLoss | undefined

  constructor(private readonly context: PeerContext) {
    const loss = loadStoreLoss(context.store)
    this.loss = loss?.isRepaired ? undefined : loss
  }

  get state(): 'none' | 'repairing' | 'repaired' {
    return this.loss ? (this.loss.isRepaired ? 'repaired' : 'repairing') : 'none'
  }

  start(): void {
    const { loss } = this
    if (!loss) return
    const { tasks, tunables, ports } = this.context
    const repaired = new AbortController()
    tasks.loop(
      repaired.signal,
      async () => {
        if (!(await this.isWhole(loss))) return
        await this.finish(loss)
        repaired.abort()
      },
      () => sleep(ports.clock, PASS_PERIODS * tunables.maintenanceMs, tasks.signal),
    )
  }

  warnings(): string[] {
    if (!this.loss) return []
    const { finding, isRepaired, folder } = this.loss
    const next = isRepaired
      ? 'and has been filled again from other peers; check that disk'
      : `and is being filled again from other peers; the damaged files are in ${folder}`
    return [`peer ${this.context.self.peer} found damage on its disk (${finding}), ${next}`]
  }

  private async isWhole(loss: StoreLoss): Promise<boolean> {
    const { self, settings } = this.context
    const { ranges, reports } = await survey(this.context)
    const wanted = Math.min(settings.replicas, reports.size)
    return (
      gapsAndOverlaps(ranges).gaps.length === 0 &&
      ranges.every(({ primary, healthy, best }) => {
        const isLost = best.membership.members.some((member) => member.peer === self.peer && predatesLoss(member, loss))
        return primary !== undefined && healthy.length >= wanted && !isLost
      })
    )
  }

  private async finish(loss: StoreLoss): Promise<void> {
    const { store, cluster, ports } = this.context
    // After `recover`, the damaged files may hold rows that are nowhere else.
    const keepsFiles = cluster.generation !== loss.generation
    if (!keepsFiles) await store.disk.removeQuarantine(loss.folder)
    loss.isRepaired = true
    store.put(KEYS.storeLoss, StoreLoss.encode(loss))
    ports.log.info(keepsFiles ? { kept: loss.folder } : {}, 'every replica that was damaged here has been replaced')
  }
}
