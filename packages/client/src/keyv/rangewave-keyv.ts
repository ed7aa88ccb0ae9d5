import { EventEmitter } from 'node:events'
import { asBuffer, inParallel, invalid, TTL_MS_MAX } from '@rangewave/protocol'
import { Connection } from '../adapter/connection.js'
import { checkAdapterOptions, type ClusterOptions } from '../adapter/options.js'

export type RangewaveKeyvOptions = ClusterOptions & {
  /** Put before every namespace. The default is `keyv/`. */
  prefix?: string | undefined
}

interface KeyvEntry {
  key: string
  value: unknown
  ttl?: number | undefined
}

/** Keyv 5 declares that an adapter's `setMany` gives nothing, and yet hands its result to the program as booleans. */
type SetManyResult = void & boolean[]

const DELETES_IN_FLIGHT_MAX = 256

/**
 * A Keyv storage adapter on a Rangewave cluster. Each Keyv needs one of its own, since Keyv keeps its namespace here.
 * It imports nothing from Keyv, so the package puts no bound on the version of Keyv that a program installs.
 * @example
 * const cache = new Keyv({ store: new RangewaveKeyv({ peers: ['127.0.0.1:7400'] }), namespace: 'sessions' })
 * await cache.set('ada', { admin: true }, 30_000)
 */
export class RangewaveKeyv extends EventEmitter {
  /** Keyv 5 offers `iterator` only for the dialects on a list of its own, and uses the name for nothing else. */
  readonly opts: Record<string, unknown> = { dialect: 'etcd' }
  /** Keyv sets this. */
  namespace: string | undefined = undefined
  readonly #prefix: string
  readonly #connection: Connection

  constructor(options: RangewaveKeyvOptions) {
    checkAdapterOptions('RangewaveKeyv', options)
    super()
    this.#prefix = options.prefix ?? 'keyv/'
    this.#connection = new Connection(options, ['utf8', 'view'])
  }

  /** The text that Keyv stored. Keyv's types call it `Value`, since other adapters store objects. */
  async get<Value = string>(key: string): Promise<Value | undefined> {
    const stored = this.#stored(key)
    try {
      return textOf(await this.#connection.run((client) => client.get(stored))) as Value | undefined
    } catch (error) {
      // Keyv 5 turns a failed `get` into a miss, and tells nobody. It reports the failures of other calls itself.
      if (this.listenerCount('error') > 0) this.emit('error', error)
      throw error
    }
  }

  async getMany<Value = string>(keys: string[]): Promise<(Value | undefined)[]> {
    const stored = keys.map((key) => this.#stored(key))
    const values = await this.#connection.run((client) => client.getMany(stored))
    return values.map(textOf) as (Value | undefined)[]
  }

  async has(key: string): Promise<boolean> {
    const [found = false] = await this.hasMany([key])
    return found
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    return (await this.getMany(keys)).map((value) => value !== undefined)
  }

  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    const row = this.#row({ key, value, ttl })
    await this.#connection.run((client) => client.put(row.key, row.value, { ttl: row.ttl }))
    return true
  }

  /** It is not atomic. Of two entries with one key, the later wins. */
  async setMany(entries: KeyvEntry[]): Promise<SetManyResult> {
    const rows = entries.map((entry) => this.#row(entry))
    await this.#connection.run((client) => client.putMany(rows))
    return rows.map(() => true) as SetManyResult
  }

  async delete(key: string): Promise<boolean> {
    return this.deleteMany([key])
  }

  /** Whether every key was there, which is what Keyv answers for an adapter that deletes one key at a time. */
  async deleteMany(keys: string[]): Promise<boolean> {
    const stored = [...new Set(keys.map((key) => this.#stored(key)))]
    let foundAll = true
    await this.#connection.run((client) =>
      inParallel(stored, DELETES_IN_FLIGHT_MAX, async (key) => {
        if (!(await client.del(key)).deleted) foundAll = false
      }),
    )
    return foundAll
  }

  /** Deletes the keys of this namespace, and no others. */
  async clear(): Promise<void> {
    const prefix = this.#prefixOf(this.namespace)
    await this.#connection.run((client) => client.deleteRange({ prefix }))
  }

  /** A namespace's keys and values, in byte order. It is not a snapshot. */
  async *iterator<Value = string>(namespace = this.namespace): AsyncGenerator<[string, Awaited<Value>], void> {
    const prefix = this.#prefixOf(namespace)
    for await (const { key, value } of this.#connection.scan((client) => client.range({ prefix }))) {
      yield [textOf(key).slice(prefix.length), textOf(value) as Awaited<Value>]
    }
  }

  /** Waits for the calls under way, and refuses later ones. A client that was given in the options stays open. */
  async disconnect(): Promise<void> {
    await this.#connection.close()
  }

  /** A slash ends the namespace and is escaped within it, so no namespace's prefix begins with another's. */
  #prefixOf(namespace = ''): string {
    return `${this.#prefix}${namespace.replace(/[%/]/g, encodeURIComponent)}/`
  }

  #stored(key: string): string {
    return this.#prefixOf(this.namespace) + key
  }

  #row({ key, value, ttl }: KeyvEntry): { key: string; value: string; ttl: number | undefined } {
    if (typeof value !== 'string') throw invalid("RangewaveKeyv stores text, so Keyv's serializer must give a string")
    return { key: this.#stored(key), value, ttl: rowTtlOf(ttl) }
  }
}

/** To Keyv, 0 is no expiry, and a negative ttl has passed. Rangewave refuses both, and any over 100 years. */
function rowTtlOf(ttl: number | undefined): number | undefined {
  return !ttl || ttl > TTL_MS_MAX ? undefined : Math.max(ttl, 1)
}

function textOf(stored: string | Uint8Array): string
function textOf(stored: string | Uint8Array | undefined): string | undefined
function textOf(stored: string | Uint8Array | undefined): string | undefined {
  return stored instanceof Uint8Array ? asBuffer(stored).toString() : stored
}
