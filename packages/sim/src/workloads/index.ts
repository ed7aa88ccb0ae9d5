import { registers } from './registers.js'
import type { WorkloadFactory } from './workload.js'

/** The fault simulation draws one of these for each seed, unless it is told which. */
export const WORKLOADS = { registers } satisfies Record<string, WorkloadFactory>

export type WorkloadName = keyof typeof WORKLOADS
