import { AdminState, generationOf, INITIAL_ADMIN_STATE, levelOf, mergeAdminStates } from '@rangewave/protocol'
import { KEYS } from '../store/layout.js'
import type { Store } from '../store/store.js'

/** This peer's copy of the admin state. */
export class ClusterState {
  admin: AdminState
  private readonly listeners: ((before: AdminState) => void)[] = []

  constructor(private readonly store: Store) {
    this.admin = store.read(KEYS.adminState, AdminState) ?? INITIAL_ADMIN_STATE
  }

  get level(): number {
    return levelOf(this.admin)
  }

  get generation(): number {
    return generationOf(this.admin.recoveries)
  }

  /** Listeners run in the tick of the change, so what they store reaches the disk with it. */
  onChange(listener: (before: AdminState) => void): void {
    this.listeners.push(listener)
  }

  merge(update: Partial<AdminState>): void {
    const before = this.admin
    this.admin = mergeAdminStates(before, { ...INITIAL_ADMIN_STATE, ...update })
    if (this.admin === before) return
    this.store.put(KEYS.adminState, AdminState.encode(this.admin))
    this.store.hurry()
    for (const listener of this.listeners) listener(before)
  }
}
