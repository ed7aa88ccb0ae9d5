import {
  checkOptions,
  flagOf,
  isLoopback,
  optionNames,
  parseAddress,
  parseAddresses,
  parseSecret,
  signalOf,
} from '@rangewave/client'
import { DEFAULT_ADDRESS, DEFAULT_TUNABLES, invalid, POLICIES, type PolicyName } from '@rangewave/protocol'
import type { PeerConfig } from '../peer/peer-process.js'

const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'] as const

/** The options of `rangewave start`. */
export interface PeerOptions {
  /** The data folder, made if need be. The default is `rangewave-data`. */
  data?: string | undefined
  /** The default is `127.0.0.1:7400`. Port 0 picks a free port. */
  listen?: string | undefined
  /** Where others should dial this peer, if not where it listens. */
  announce?: string | undefined
  /** Peers of the cluster to join. With none, a new folder starts a new cluster. */
  join?: string | readonly string[] | undefined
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
    join: true,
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

const REPLICAS_MAX = 9
const ZONE_LENGTH_MAX = 64
const RANGE_MB_MIN = 0.05
const RANGE_MB_MAX = 100_000
const CACHE_MB = { min: 72, max: 1_000_000 }

/** Checks every option before anything is opened. */
export function configOf(options: PeerOptions): PeerConfig {
  checkOptions(options, PEER_NAMES)
  signalOf(options.signal)
  flagOf('insecure', options.insecure)
  const {
    listen = DEFAULT_ADDRESS,
    announce,
    join = [],
    secret,
    replicas,
    policy,
    repairAfter,
    zone,
    logLevel,
  } = options
  if (announce !== undefined) parseAddress(announce)
  if (secret !== undefined) parseSecret(secret)
  checkExposure(listen, options)
  if (options.http !== undefined) checkExposure(options.http, options)
  else if (options.cors !== undefined) throw invalid('cors applies to the HTTP routes: give --http too')
  if (replicas !== undefined && !(Number.isInteger(replicas) && replicas >= 1 && replicas <= REPLICAS_MAX)) {
    throw invalid(`replicas must be a whole number from 1 to ${REPLICAS_MAX}`)
  }
  const { cacheMb = CACHE_MB.min } = options
  if (!(Number.isInteger(cacheMb) && cacheMb >= CACHE_MB.min && cacheMb <= CACHE_MB.max)) {
    throw invalid(`cache-mb must be a whole number from ${CACHE_MB.min} to ${CACHE_MB.max}`)
  }
  const { rangeMb } = options
  if (rangeMb !== undefined && !(Number.isFinite(rangeMb) && rangeMb >= RANGE_MB_MIN && rangeMb <= RANGE_MB_MAX)) {
    throw invalid(`range-mb must be a number from ${RANGE_MB_MIN} to ${RANGE_MB_MAX}`)
  }
  if (policy !== undefined && !POLICIES.includes(policy)) throw invalid(`policy must be one of ${POLICIES.join(', ')}`)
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
    repairAfterMs: repairAfter === undefined ? undefined : 1000 * positive('repair-after', repairAfter),
    rangeBytes: rangeMb === undefined ? undefined : Math.round(rangeMb * 2 ** 20),
    threshold: options.threshold === undefined ? undefined : positive('threshold', options.threshold),
    capacity: positive('capacity', options.capacity ?? 1),
    zone,
  }
}

/** Whoever reaches an open port of a peer with no secret can read, write and join. */
function checkExposure(address: string, { secret, insecure }: PeerOptions): void {
  if (isLoopback(parseAddress(address).address) || secret !== undefined || insecure) return
  throw invalid(`listening on ${address} needs a secret (see \`rangewave secret\`), or --insecure`)
}

function positive(name: string, value: number): number {
  if (!Number.isFinite(value) || value <= 0) throw invalid(`${name} must be a number above 0`)
  return value
}
