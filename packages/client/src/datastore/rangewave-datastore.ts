import { invalid, invariant } from '@rangewave/protocol'
import type { Batch, Datastore, Key, KeyQuery, Pair, Query } from 'interface-datastore'
import { Connection } from '../adapter/connection.js'
import { checkAdapterOptions, type ClusterOptions, type PlainClient } from '../adapter/options.js'
import type { Client } from '../api/client.js'
import type { RangeOptions } from '../input/options.js'
import type { BatchOperation } from '../transaction/batch.js'
import { chunksOf } from './chunks.js'
import { datastoreError, NotFoundError } from './errors.js'
import { KeyPrefix } from './key-prefix.js'
import { refine, type Refinements } from './query.js'
import { mapped, type Source } from './source.js'

export type RangewaveDatastoreOptions = ClusterOptions<Client<Uint8Array, string | Uint8Array>> & {
  /** Put before every key, so that datastores can share a cluster. The default is `datastore`. */
  prefix?: string | undefined
}

/** libp2p passes its own options on, so only the signal is taken from them. */
interface AbortOptions {
  signal?: AbortSignal | undefined
}

/** How a query reads its rows, and what it makes of each. */
interface RowReader<Row, Item> {
  scan: (client: PlainClient, range: RangeOptions) => AsyncGenerator<Row, void>
  decode: (row: Row) => Item
}

/**
 * An `interface-datastore` on a Rangewave cluster, for libp2p and Helia.
 * @example
 * const datastore = new RangewaveDatastore({ peers: ['127.0.0.1:7400'], prefix: 'node-1' })
 * const node = await createLibp2p({ datastore })
 */
export class RangewaveDatastore implements Datastore {
  readonly #prefix: KeyPrefix
  readonly #connection: Connection

  constructor(options: RangewaveDatastoreOptions) {
    checkAdapterOptions('RangewaveDatastore', options)
    this.#prefix = new KeyPrefix(options.prefix ?? 'datastore')
    this.#connection = new Connection(options, ['view'])
  }

  /** Connects now, where the first call otherwise would. It also undoes `close`. */
  open(): Promise<void> {
    return this.#connection.open()
  }

  /** Waits for the calls under way, and refuses later ones. A client that was given in the options stays open. */
  close(): Promise<void> {
    return this.#connection.close()
  }

  async has(key: Key, options?: AbortOptions): Promise<boolean> {
    return (await this.#read(key, options)) !== undefined
  }

  /** Fails with a `NotFoundError` if the key is absent. */
  async get(key: Key, options?: AbortOptions): Promise<Uint8Array> {
    return foundValue(await this.#read(key, options))
  }

  async put(key: Key, value: Uint8Array, options?: AbortOptions): Promise<Key> {
    const row = this.#row({ key, value })
    await this.#run(options, (client, call) => client.put(row.key, row.value, call))
    return key
  }

  async delete(key: Key, options?: AbortOptions): Promise<void> {
    const stored = this.#prefix.stored(key)
    await this.#run(options, (client, call) => client.del(stored, call))
  }

  async *getMany(source: Source<Key>, options?: AbortOptions): AsyncGenerator<Pair, void> {
    for await (const keys of chunksOf(source, (key) => key)) {
      const stored = keys.map((key) => this.#prefix.stored(key))
      const values = await this.#run(options, (client, call) => client.getMany(stored, call))
      for (const [index, key] of keys.entries()) {
        options?.signal?.throwIfAborted()
        yield { key, value: foundValue(values[index]) }
      }
    }
  }

  /** Gives each key once it is written. It is not atomic. */
  async *putMany(source: Source<Pair>, options?: AbortOptions): AsyncGenerator<Key, void> {
    const chunks = chunksOf(
      source,
      (pair) => ({ key: pair.key, row: this.#row(pair) }),
      ({ row }) => row.value.length,
    )
    for await (const chunk of chunks) {
      const rows = chunk.map(({ row }) => row)
      await this.#run(options, (client, call) => client.putMany(rows, call))
      for (const { key } of chunk) yield key
    }
  }

  /** Gives each key once it is deleted. It is not atomic. */
  async *deleteMany(source: Source<Key>, options?: AbortOptions): AsyncGenerator<Key, void> {
    for await (const keys of chunksOf(source, (key) => key)) {
      await Promise.all(keys.map((key) => this.delete(key, options)))
      yield* keys
    }
  }

  /** Its `commit` applies all of the operations or none. After a failure it keeps them, and can be called again. */
  batch(): Batch {
    let operations: BatchOperation<Uint8Array>[] = []
    return {
      put: (key, value) => void operations.push({ type: 'put', ...this.#row({ key, value }) }),
      delete: (key) => void operations.push({ type: 'del', key: this.#prefix.stored(key) }),
      commit: async (options) => {
        const committing = operations
        operations = []
        try {
          await this.#run(options, (client, call) => client.batch(committing, call))
        } catch (error) {
          operations = committing.concat(operations)
          throw error
        }
      },
    }
  }

  /** Reads only the rows under the query's prefix. Without orders, they come in byte order. It is not a snapshot. */
  query(query: Query, options?: AbortOptions): AsyncGenerator<Pair, void> {
    return this.#query(query, options, {
      scan: (client, range) => client.range(range),
      decode: ({ key, value }) => ({ key: this.#prefix.datastoreKey(key), value: foundValue(value) }),
    })
  }

  /** Like `query`, without fetching the values. */
  queryKeys(query: KeyQuery, options?: AbortOptions): AsyncGenerator<Key, void> {
    return this.#query(query, options, {
      scan: (client, range) => client.keys(range),
      decode: (key) => this.#prefix.datastoreKey(key),
    })
  }

  async *#query<Row, Item>(
    query: Refinements<Item> & { prefix?: string },
    options: AbortOptions | undefined,
    reader: RowReader<Row, Item>,
  ): AsyncGenerator<Item, void> {
    const signal = options?.signal
    signal?.throwIfAborted()
    const prefix = this.#prefix.scanned(query.prefix)
    if (prefix === undefined) return
    const scan = (limit: number): AsyncIterable<Item> => {
      const rows = this.#connection.scan((client) => reader.scan(client, { prefix, limit, signal }), signal)
      return mapped(rows, reader.decode)
    }
    try {
      for await (const item of refine(query, scan)) {
        signal?.throwIfAborted()
        yield item
      }
    } catch (error) {
      throw datastoreError(error, signal)
    }
  }

  #read(key: Key, options: AbortOptions | undefined): Promise<string | Uint8Array | undefined> {
    const stored = this.#prefix.stored(key)
    return this.#run(options, (client, call) => client.get(stored, call))
  }

  /** The value is copied, since the caller may fill it again before it is sent. */
  #row({ key, value }: Pair): { key: Uint8Array; value: Uint8Array } {
    if (!(value instanceof Uint8Array)) throw invalid("a datastore's value must be a Uint8Array")
    return { key: this.#prefix.stored(key), value: Buffer.from(value) }
  }

  async #run<T>(
    options: AbortOptions | undefined,
    work: (client: PlainClient, call: AbortOptions) => Promise<T>,
  ): Promise<T> {
    const signal = options?.signal
    signal?.throwIfAborted()
    try {
      return await this.#connection.run((client) => work(client, { signal }), signal)
    } catch (error) {
      throw datastoreError(error, signal)
    }
  }
}

/** Gives a plain `Uint8Array`, since the `slice` and `toString` of a `Buffer` behave differently. */
function foundValue(value: string | Uint8Array | undefined): Uint8Array {
  if (value === undefined) throw new NotFoundError()
  invariant(typeof value !== 'string', "a datastore's client gives values as bytes")
  return new Uint8Array(value)
}
