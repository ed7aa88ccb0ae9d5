import type { ByteClient } from '../api/client.js'
import { type ConnectOptions, openClient } from '../api/connect.js'

export type Access = Pick<ConnectOptions, 'peers' | 'secret' | 'timeout'>

export interface Lease {
  /** It does not keep the process alive, as an idle `level` does not. Every wait on it goes through `keepAlive`. */
  client: ByteClient
  release(): Promise<void>
}

const shared = new Map<string, { connecting: Promise<ByteClient>; users: number }>()

/** Programs open many Level databases. Those that reach a cluster in the same way share connections and routes. */
export async function leaseClient(access: Access): Promise<Lease> {
  const name = JSON.stringify([access.peers, access.secret, String(access.timeout)])
  const entry = shared.get(name) ?? {
    connecting: openClient({ ...access, keyEncoding: 'view', valueEncoding: 'view' }, { unref: true }),
    users: 0,
  }
  shared.set(name, entry)
  entry.users++
  const wasLast = (): boolean => --entry.users === 0 && shared.delete(name)
  try {
    const client = await entry.connecting
    return { client, release: () => (wasLast() ? client.close() : Promise.resolve()) }
  } catch (error) {
    wasLast()
    throw error
  }
}
