import type { Connection } from '@libp2p/interface'
import type { Endpoint, Reservation } from '@rangewave/protocol'
import type { Circuits } from './circuits.js'
import type { Connections } from './connections.js'
import type { Dialler } from './dialler.js'
import { RELAY_PING_MS, RELAY_SILENT_PINGS_MAX } from './limits.js'
import { pulseOf } from './muxer.js'

/** Gets a reservation on a relay, and keeps it until its connection closes or goes silent. */
export async function reserve(
  relay: Endpoint,
  parts: { dialler: Dialler; circuits: Circuits; connections: Connections },
): Promise<Reservation> {
  const { connection, channel } = await parts.dialler.open(relay, 'data')
  const drop = (reason: string): void => parts.connections.abort(connection, reason)
  channel.listen({ frame: () => undefined, closed: drop })
  try {
    await parts.circuits.reserve(connection)
  } catch (error) {
    channel.close('no reservation was made')
    throw error
  }
  const timer = watchPulse(connection, () => parts.connections.hangUp(channel.peer))
  return { lost: channel.finished.then(() => clearInterval(timer)) }
}

/**
 * A NAT that has forgotten a connection may drop its packets and say nothing. The pings find that out, and keep the
 * mapping alive. Any packet counts as an answer, since on a narrow link a ping waits behind rows.
 */
function watchPulse(connection: Connection, onSilence: () => void): NodeJS.Timeout {
  const pulse = pulseOf(connection)
  let silentPings = 0
  return setInterval(() => {
    silentPings = pulse.wasHeard() ? 0 : silentPings + 1
    if (silentPings >= RELAY_SILENT_PINGS_MAX) onSilence()
    else pulse.ping()
  }, RELAY_PING_MS)
}
