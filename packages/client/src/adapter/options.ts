import { invalid } from '@rangewave/protocol'
import { Client } from '../api/client.js'
import { parseAddresses } from '../api/connect.js'
import { checkOptions, optionNames } from '../input/option-names.js'
import { timeoutOf } from '../input/options.js'
import type { Access } from '../level/shared-clients.js'

/** A client whose keys and values are each text or bytes. */
export type PlainClient = Client<string | Uint8Array, string | Uint8Array>

/** Either the options with which an adapter connects by itself, or a client that it borrows and never closes. */
export type ClusterOptions<Borrowed = PlainClient> =
  (Access & { client?: undefined }) | { client: Borrowed; peers?: undefined; secret?: undefined; timeout?: undefined }

type AdapterOptions = ClusterOptions & { prefix?: string | undefined }

const NAMES = { peers: true, secret: true, timeout: true, client: true, prefix: true } as const

/** Refuses every name that it does not know, since two adapters that ignored their prefixes would share their keys. */
export function checkAdapterOptions(adapter: string, options: AdapterOptions): void {
  checkOptions(options, optionNames<AdapterOptions>(adapter, NAMES, { others: 'refuse' }))
  const { peers, secret, timeout, client, prefix = '' } = options
  if (typeof prefix !== 'string' || !prefix.isWellFormed()) throw invalid('prefix must be a well-formed string')
  if (client === undefined) {
    parseAddresses(peers)
    if (timeout !== undefined) timeoutOf(timeout)
  } else if (!(client instanceof Client)) {
    throw invalid('client must be the result of await connect()')
  } else if ([peers, secret, timeout].some((option) => option !== undefined)) {
    throw invalid(`${adapter} takes a client, or peers with their secret and timeout, but not both`)
  }
}
