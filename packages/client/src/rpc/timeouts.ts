import type { Tunables } from '@rangewave/protocol'

/** The tunables as they are given allow for a round trip of this length. */
const COVERED_MS = 25
/** A longer round trip is taken for a fault, which should not slow failover any further. */
const ROUND_TRIP_MAX_MS = 1000

/**
 * The tunables that assume a fast link, for one whose farthest peer has this round trip. The farthest counts for all of them,
 * since a request may be passed on, and any voter may be needed.
 */
export function timeoutsFor(given: Tunables, roundTripMs: number): Partial<Tunables> {
  const extraMs = Math.ceil(Math.max(0, Math.min(roundTripMs, ROUND_TRIP_MAX_MS) - COVERED_MS))
  return {
    // TCP takes a round trip to resend a heartbeat, and twice that to resend it again. An election takes two.
    electionTicks: given.electionTicks + Math.ceil((5 * extraMs) / given.tickMs),
    // A call may be passed on twice, wait for a majority, and lose a packet.
    callTimeoutMs: given.callTimeoutMs + 6 * extraMs,
    pollTimeoutMs: given.pollTimeoutMs + 6 * extraMs,
    // It is also the wait for a new connection, with its handshakes.
    holdMs: given.holdMs + 8 * extraMs,
    pingMs: given.pingMs + 2 * extraMs,
    // A sign of life has half of this to reach a commit's anchor, which may be some hops away, and to be answered.
    commitSilenceMs: given.commitSilenceMs + 8 * extraMs,
    // A wave locks its members one after another.
    lockLeaseMs: given.lockLeaseMs + 8 * extraMs,
    // A client has eight batches out for a range, and they must last for the two round trips of a write.
    gatherMs: Math.max(given.gatherMs, Math.ceil(extraMs / 3)),
  }
}
