import { checkOptions, flagOf, optionNames, parseAddresses, parseSecret, signalOf } from '@rangewave/client'
import { checkConfig, DEFAULT_TUNABLES, invalid, type PolicyName } from '@rangewave/protocol'
import { parseOrigins } from '../http/origins.js'
import type { PeerConfig } from '../peer/peer-process.js'

const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'] as const

/** The options of `rangewave start`. */
export interface PeerOptions {
  /** The data folder, made if need be. The default is `rangewave-data`. */
  data?: string | undefined
  /** One address or several, for TCP or WebSockets. The default is `127.0.0.1:7400`. Port 0 picks a free port. */
  listen?: string | readonly string[] | undefined
  /** Where others should dial this peer, if not where it listens. */
  announce?: string | readonly string[] | undefined
  /** Opens no port. Others reach this peer through members that do. */
  relayed?: boolean | undefined
  /** Peers of the cluster to join. With none, a new folder starts a new cluster. */
  join?: string | readonly string[] | undefined
  /** In place of `join`: finds peers with the same secret on the local network. `listen` is then `0.0.0.0:7400` by default. */
  discover?: boolean | undefined
  /** Where to serve HTTP and the dashboard, if at all. Port 0 picks a free port. */
  http?: string | undefined
  /** The origins whose pages may use the HTTP routes, such as `https://app.example`. */
  cors?: string | readonly string[] | undefined
  /** The cluster secret: 64 hex digits. */
  secret?: string | undefined
  /** Allows listening beyond loopback with no secret. */
  insecure?: boolean | undefined
  /** Cluster-wide: replicas of each range. The default is 3. */
  replicas?: number | undefined
  /** Cluster-wide: how load is balanced. The default is `auto`. */
  policy?: PolicyName | undefined
  /** Cluster-wide: seconds that a peer may be away before its replicas are rebuilt. The default is 60. */
  repairAfter?: number | undefined
  /** Cluster-wide: the megabytes at which a range splits under `auto`. The default is 64. */
  rangeMb?: number | undefined
  /** Keys per second above which this peer sheds load. By default it follows the cluster's mean. */
  threshold?: number | undefined
  /** This peer's share of the work, beside others'. The default is 1. */
  capacity?: number | undefined
  /** A range's replicas go to distinct zones where they can. */
  zone?: string | undefined
  /** Megabytes of stored rows to keep at hand for reads. The default is 128. */
  cacheMb?: number | undefined
  /** Logs go to stderr as JSON lines. The default is `info`. */
  logLevel?: (typeof LOG_LEVELS)[number] | undefined
  /** Gives up starting, as when no seed is up. */
  signal?: AbortSignal | undefined
}

const PEER_NAMES = optionNames<PeerOptions>(
  'startPeer',
  {
    data: true,
    listen: true,
    announce: true,
    relayed: true,
    join: true,
    discover: true,
    http: true,
    cors: true,
    secret: true,
    insecure: true,
    replicas: true,
    policy: true,
    repairAfter: true,
    rangeMb: true,
    threshold: true,
    capacity: true,
    zone: true,
    cacheMb: true,
    logLevel: true,
    signal: true,
  },
  { isRecord: true },
)

const ZONE_LENGTH_MAX = 64
const CACHE_MB = { min: 72, max: 1_000_000 }

/** With `addressesIn`, checks every option before anything is opened. */
export function configOf(options: PeerOptions): PeerConfig {
  checkOptions(options, PEER_NAMES)
  signalOf(options.signal)
  for (const name of ['insecure', 'relayed', 'discover'] as const) flagOf(name, options[name])
  const { join = [], secret, replicas, policy, repairAfter, rangeMb, zone, logLevel } = options
  if (secret !== undefined) parseSecret(secret)
  if (options.discover && join.length > 0) throw invalid('give either --discover or --join, and not both')
  if (options.http === undefined && options.cors !== undefined)
    throw invalid('--cors applies to the HTTP routes: give --http too')
  if (options.cors !== undefined) parseOrigins(options.cors, secret !== undefined)
  checkConfig({ replicas, policy, repairAfter, rangeMb })
  const { cacheMb = CACHE_MB.min } = options
  if (!(Number.isInteger(cacheMb) && cacheMb >= CACHE_MB.min && cacheMb <= CACHE_MB.max)) {
    throw invalid(`cache-mb must be a whole number from ${CACHE_MB.min} to ${CACHE_MB.max}`)
  }
  if (logLevel !== undefined && !LOG_LEVELS.includes(logLevel)) {
    throw invalid(`the log level must be one of ${LOG_LEVELS.join(', ')}`)
  }
  if (zone !== undefined && (typeof zone !== 'string' || zone.length > ZONE_LENGTH_MAX)) {
    throw invalid(`a zone is a name of at most ${ZONE_LENGTH_MAX} characters`)
  }
  return {
    seeds: join.length > 0 ? parseAddresses(join) : [],
    tunables: DEFAULT_TUNABLES,
    replicas,
    policy,
    repairAfterMs: repairAfter === undefined ? undefined : 1000 * repairAfter,
    rangeBytes: rangeMb === undefined ? undefined : Math.round(rangeMb * 2 ** 20),
    threshold: options.threshold === undefined ? undefined : positive('threshold', options.threshold),
    capacity: positive('capacity', options.capacity ?? 1),
    zone,
  }
}

function positive(name: string, value: number): number {
  if (!Number.isFinite(value) || value <= 0) throw invalid(`${name} must be a number above 0`)
  return value
}
