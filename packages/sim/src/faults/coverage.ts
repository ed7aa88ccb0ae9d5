/** How often each path was reached: a peer's log message, a fault, or a failover at a step of a handoff. */
export type Coverage = Record<string, number>
