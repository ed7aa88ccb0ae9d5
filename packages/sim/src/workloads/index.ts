import { backups, bank } from './bank.js'
import { batches } from './batches.js'
import { counters } from './counters.js'
import { expiry } from './expiry.js'
import { indexes } from './indexes.js'
import { locks } from './locks.js'
import { phantoms } from './phantoms.js'
import { registers } from './registers.js'
import { watches } from './watches.js'
import type { WorkloadFactory } from './workload.js'
import { writeSkew } from './write-skew.js'

/** The fault simulation draws one of these for each seed, unless it is told which. */
export const WORKLOADS = {
  registers,
  batches,
  bank,
  'write-skew': writeSkew,
  phantoms,
  backups,
  watches,
  expiry,
  locks,
  counters,
  indexes,
} satisfies Record<string, WorkloadFactory>

export type WorkloadName = keyof typeof WORKLOADS
