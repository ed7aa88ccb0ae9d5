// A process that runs out of file descriptors cannot open LevelDB's next file, and a failed write ends the peer.
// So the sockets that others can open are bounded below the process's limit, and those beyond the bound are closed.
import { readFile } from 'node:fs/promises'
import { INBOUND_SOCKETS_MAX } from '@rangewave/client'
import { invalid, type Log } from '@rangewave/protocol'
import { HTTP_LIMITS } from '../http/limits.js'

/** For Node and LevelDB, which closes a table once it has mapped it. */
const OWN_FILES = 64
/** For connections that this peer dials. Nothing enforces it, as no client can add to them. */
const DIALLED_SOCKETS = 512
const OPEN_FILES_MIN = 80

export interface SocketBudget {
  /** Inbound sockets on each libp2p port. */
  libp2p: number
  http: number
}

/** The usual bounds, or the same share of each where the limit on open files has no room for them. */
export async function budgetSockets(ports: number, servesHttp: boolean, log: Log): Promise<SocketBudget> {
  const limit = await openFilesLimit()
  const http = servesHttp ? HTTP_LIMITS.connectionsMax : 0
  const sockets = ports * INBOUND_SOCKETS_MAX + http + DIALLED_SOCKETS
  const wanted = OWN_FILES + sockets
  if (limit < OPEN_FILES_MIN) throw invalid(`a limit of ${limit} open files is too low; raise ulimit -n to ${wanted}`)
  const share = Math.min(1, (limit - OWN_FILES) / sockets)
  const budget = { libp2p: Math.floor(share * INBOUND_SOCKETS_MAX), http: Math.floor(share * http) }
  if (share < 1) {
    log.warn({ limit, wanted, sockets: budget }, 'the limit on open files allows fewer clients; raise ulimit -n')
  }
  return budget
}

/** Node has already raised the soft limit as far as it may. Only Linux shows the result. */
async function openFilesLimit(): Promise<number> {
  const limits = await readFile('/proc/self/limits', 'utf8').catch(() => '')
  return Number(/^Max open files +(\d+)/m.exec(limits)?.[1] ?? Infinity)
}
