import type { ValueEncoding } from '../input/encoding.js'
import type { PlainClient } from './options.js'

/**
 * Finds a client's value encoding by reading back bytes within a transaction. The transaction is abandoned, and reads
 * only its own write, so nothing is sent to a peer.
 */
export async function valueEncodingOf(client: PlainClient): Promise<ValueEncoding> {
  const abandoned = new Error('the transaction is not meant to commit')
  let value: unknown
  try {
    await client.transaction(async (tx) => {
      tx.put('probe', new Uint8Array(1))
      value = await tx.get('probe')
      throw abandoned
    })
  } catch (error) {
    if (error !== abandoned) throw error
  }
  if (value instanceof Uint8Array) return 'view'
  return typeof value === 'string' ? 'utf8' : 'json'
}
