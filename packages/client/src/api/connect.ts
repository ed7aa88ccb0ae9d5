import { DEFAULT_TUNABLES, type Endpoint, invalid, SILENT_LOG } from '@rangewave/protocol'
import { encodingsFor, type KeyEncoding, type ValueEncoding } from '../input/encoding.js'
import { checkNames, optionNames } from '../input/option-names.js'
import { DEFAULT_TIMEOUT_MS, timeoutOf } from '../input/options.js'
import { parseAddress } from '../libp2p/address.js'
import { createTransport } from '../libp2p/load.js'
import { openSession, type Session } from '../rpc/session.js'
import { systemClock, unrefClock } from '../system/clock.js'
import { systemRandom } from '../system/random.js'
import { Admin } from './admin.js'
import { Client } from './client.js'

export interface ConnectOptions<VE extends ValueEncoding = ValueEncoding, KE extends KeyEncoding = KeyEncoding> {
  /** Any peers of the cluster, as `host:port` or multiaddrs. One that answers is enough. */
  peers: string | readonly string[]
  /** The cluster secret or a client token. */
  secret?: string | undefined
  /** How values are stored and given back. The default is `utf8`. */
  valueEncoding?: VE | undefined
  /** How keys are given back: as strings by default, or with `view` as bytes. */
  keyEncoding?: KE | undefined
  /** Milliseconds for a call that sets no timeout of its own. The default is 10,000. */
  timeout?: number | undefined
}

const CONNECT_NAMES = optionNames<ConnectOptions>(
  'connect',
  { peers: true, secret: true, valueEncoding: true, keyEncoding: true, timeout: true },
  { isRecord: true },
)

interface Decoded {
  utf8: string
  view: Uint8Array
  json: unknown
}

/**
 * Connects to a cluster. Fails with `UNAVAILABLE` if none of the peers answers.
 * @example
 * const db = await connect({ peers: ['127.0.0.1:7400'] })
 * await db.put('greeting', 'hello')
 * await db.close()
 */
export function connect<VE extends ValueEncoding = 'utf8', KE extends KeyEncoding = 'utf8'>(
  options: ConnectOptions<VE, KE>,
): Promise<Client<Decoded[VE], Decoded[KE]>> {
  return openClient(options, { unref: false })
}

/** With `unref`, the client does not keep the process alive even during a call, so its caller must. */
export async function openClient<VE extends ValueEncoding, KE extends KeyEncoding>(
  options: ConnectOptions<VE, KE>,
  { unref }: { unref: boolean },
): Promise<Client<Decoded[VE], Decoded[KE]>> {
  const seeds = parseAddresses(options?.peers)
  checkNames(options, CONNECT_NAMES)
  const encodings = encodingsFor<Decoded[VE], Decoded[KE]>(options.valueEncoding, options.keyEncoding)
  const timeoutMs = timeoutOf(options.timeout ?? DEFAULT_TIMEOUT_MS)
  const { session, close } = await dialCluster(seeds, options.secret, timeoutMs, unref)
  return new Client(session, encodings, timeoutMs, close)
}

/** Connects to the first of the peers that answers. */
export async function connectAdmin({ peers, secret }: Pick<ConnectOptions, 'peers' | 'secret'>): Promise<Admin> {
  let failure: unknown
  for (const seed of parseAddresses(peers)) {
    try {
      const { session, close } = await dialCluster([seed], secret, DEFAULT_TIMEOUT_MS)
      return new Admin(session, seed, close)
    } catch (error) {
      failure ??= error
    }
  }
  throw failure
}

/** Takes a list, a comma-separated string, or a list of those. */
export function parseAddresses(input: string | readonly string[]): Endpoint[] {
  const texts: unknown[] = [input].flat()
  if (texts.length === 0 || !texts.every((text) => typeof text === 'string')) {
    throw invalid("give at least one peer's address, such as '127.0.0.1:7400'")
  }
  return texts.flatMap((text) => text.split(',')).map((text) => parseAddress(text.trim()))
}

async function dialCluster(
  seeds: readonly Endpoint[],
  secret: string | undefined,
  timeoutMs: number,
  unref = false,
): Promise<{ session: Session; close: () => Promise<void> }> {
  const transport = await createTransport({ secret, unref, log: SILENT_LOG })
  const ports = { clock: unref ? unrefClock : systemClock, random: systemRandom, transport, log: SILENT_LOG }
  try {
    const session = await openSession(ports, DEFAULT_TUNABLES, seeds, timeoutMs)
    const close = (): Promise<void> => {
      session.rpc.close()
      return transport.close()
    }
    return { session, close }
  } catch (error) {
    await transport.close()
    throw error
  }
}
