import { invalid } from '@rangewave/protocol'
import { Key } from 'interface-datastore'

/**
 * Where a datastore's keys are stored: after its prefix. Every key begins with a slash, so one with the prefix
 * `node-1` owns the rows under `node-1/`, and not those of `node-10`.
 */
export class KeyPrefix {
  readonly #bytes: Buffer

  constructor(private readonly prefix: string) {
    this.#bytes = Buffer.from(prefix)
  }

  /** Goes by shape, since a program may hold several copies of `interface-datastore`. */
  stored(key: Key): Uint8Array {
    if (typeof key?.uint8Array !== 'function') throw invalid("a datastore's key must be a Key, such as new Key('/a')")
    return Buffer.concat([this.#bytes, key.uint8Array()])
  }

  datastoreKey(stored: string | Uint8Array): Key {
    // A borrowed client may give keys as text, with this character in place of bytes that are not UTF-8.
    if (typeof stored === 'string' && stored.includes('\uFFFD')) {
      throw invalid("a stored key is not text, so the datastore needs a client whose keyEncoding is 'view'")
    }
    return new Key(new Uint8Array(Buffer.from(stored).subarray(this.#bytes.length)), false)
  }

  /** The prefix of the rows whose keys begin with `queryPrefix`, or undefined if no key can. */
  scanned(queryPrefix: string | undefined): string | undefined {
    const start = queryPrefix || '/'
    return start.startsWith('/') ? this.prefix + start : undefined
  }
}
