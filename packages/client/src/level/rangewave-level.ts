import { asBuffer, invalid, invariant, keyBytes, SNAPSHOT_LIFE_MS_MAX, toKey } from '@rangewave/protocol'
import { type AbstractDatabaseOptions, AbstractLevel, type AbstractSnapshot } from 'abstract-level'
import type { ByteClient } from '../api/client.js'
import { parseAddresses } from '../api/connect.js'
import { checkNames, optionNames, warnIgnored } from '../input/option-names.js'
import type { KeyInput } from '../input/options.js'
import { keepAlive } from '../system/keep-alive.js'
import { type IteratorOptions, RangewaveIterator } from './iterator.js'
import { boundsOf, type LevelRange, Namespace } from './namespace.js'
import { type Access, type Lease, leaseClient } from './shared-clients.js'
import { LevelSnapshot, sourceOf } from './snapshot.js'

export interface RangewaveLevelOptions<K = string, V = string> extends AbstractDatabaseOptions<K, V>, Access {
  /** Put before every key, so that databases can share a cluster. With none, the database is the whole store. */
  prefix?: KeyInput | undefined
}

type Operation = { type: 'put'; key: Buffer; value: Buffer } | { type: 'del'; key: Buffer }

const MANIFEST = {
  encodings: { buffer: true },
  has: true,
  implicitSnapshots: false,
  explicitSnapshots: true,
  signals: { iterators: true },
}

/** With a misspelt prefix the database would be the whole store. Other names may be options of Level or its plugins. */
const LEVEL_NAMES = optionNames('RangewaveLevel', { prefix: true }, { isRecord: true, others: 'allow' })

interface FromSnapshot {
  snapshot?: unknown
}

const CALLS_IN_FLIGHT_MAX = 256

/**
 * An `abstract-level` database on a Rangewave cluster.
 * @example
 * const db = new RangewaveLevel({ peers: ['127.0.0.1:7400'], prefix: 'shop/', valueEncoding: 'json' })
 * await db.put('apple', { price: 3 })
 * await db.close()
 */
export class RangewaveLevel<K = string, V = string> extends AbstractLevel<Buffer, K, V> {
  readonly #access: Access
  readonly #namespace: Namespace
  /** As in `level`, closing waits for these. */
  readonly #underWay = new Set<Promise<unknown>>()
  #lease: Lease | undefined
  /** Settles once the snapshots that have been asked for are taken. */
  #snapshotsTaken: Promise<unknown> | undefined

  constructor(options: RangewaveLevelOptions<K, V>) {
    if (typeof options !== 'object' || options === null) {
      throw invalid("RangewaveLevel takes options such as { peers: ['127.0.0.1:7400'] } in place of a location")
    }
    const { peers, secret, timeout, prefix = '', ...levelOptions } = options
    parseAddresses(peers)
    checkNames(options, LEVEL_NAMES)
    // Level's plugins have a `namespace` of their own, so it cannot be refused.
    if (options.prefix === undefined && 'namespace' in options && options.namespace) {
      warnIgnored('RangewaveLevel', 'namespace', ', and is the whole store; write prefix')
    }
    if (typeof prefix !== 'string' && !(prefix instanceof Uint8Array)) throw invalid('prefix must be a string or bytes')
    super(MANIFEST, levelOptions)
    this.#access = { peers, secret, timeout }
    this.#namespace = new Namespace(toKey(prefix))
  }

  protected async _open(): Promise<void> {
    this.#lease = await keepAlive(leaseClient(this.#access))
  }

  protected async _close(): Promise<void> {
    await Promise.allSettled(this.#underWay)
    if (this.#lease) await keepAlive(this.#lease.release())
  }

  protected async _get(key: Buffer, options: FromSnapshot): Promise<Buffer | undefined> {
    return (await this._getMany([key], options))[0]
  }

  protected async _getMany(keys: Buffer[], options: FromSnapshot): Promise<(Buffer | undefined)[]> {
    const stored = keys.map((key) => this.#stored(key))
    const values = await this.#run(async (client) => (await sourceOf(client, options)).getMany(stored))
    return values.map((value) => value && asBuffer(value))
  }

  protected async _has(key: Buffer, options: FromSnapshot): Promise<boolean> {
    return (await this._get(key, options)) !== undefined
  }

  protected async _hasMany(keys: Buffer[], options: FromSnapshot): Promise<boolean[]> {
    return (await this._getMany(keys, options)).map((value) => value !== undefined)
  }

  protected _snapshot(options: object): AbstractSnapshot {
    const bounds = boundsOf(this.#namespace.span({ reverse: false, limit: -1 }))
    const opened = this.#run((client) => client.snapshot({ ...bounds, ttl: SNAPSHOT_LIFE_MS_MAX }))
    const taken = (this.#snapshotsTaken = Promise.allSettled([this.#snapshotsTaken, opened]).then(() => {
      if (this.#snapshotsTaken === taken) this.#snapshotsTaken = undefined
    }))
    return new LevelSnapshot(options, opened)
  }

  protected async _put(key: Buffer, value: Buffer): Promise<void> {
    await this.#write((client) => client.put(this.#stored(key), value))
  }

  protected async _del(key: Buffer): Promise<void> {
    await this.#write((client) => client.del(this.#stored(key)))
  }

  protected async _batch(operations: Operation[]): Promise<void> {
    const stored = operations.map((operation) => {
      const key = this.#stored(operation.key)
      // Level lets an operation carry any other property, and `ifVersion` among them must mean nothing here.
      return operation.type === 'put'
        ? { type: operation.type, key, value: operation.value }
        : { type: operation.type, key }
    })
    await this.#write((client) => client.batch(stored))
  }

  protected async _clear(range: LevelRange & FromSnapshot & { prefix?: unknown }): Promise<void> {
    const { reverse, limit, prefix } = range
    // Level ignores it, and deletes the keys outside the prefix too.
    if (prefix) throw invalid('clear has no option "prefix"; write gte and lt, or clear a sublevel')
    const bounds = boundsOf(this.#namespace.span(range))
    await this.#write(async (client) => {
      const source = await sourceOf(client, range)
      if (limit < 0 && source === client) return client.deleteRange({ ...bounds, unbounded: true })
      // Key by key, since deleting up to the last one could take more than `limit` if others are writing.
      const doomed: Uint8Array[] = []
      const flush = (): Promise<unknown> => Promise.all(doomed.splice(0).map((key) => client.del(key)))
      for await (const key of source.keys({ ...bounds, reverse, limit })) {
        if (doomed.push(key) === CALLS_IN_FLIGHT_MAX) await flush()
      }
      return flush()
    })
  }

  protected _iterator(options: IteratorOptions): RangewaveIterator<this> {
    return new RangewaveIterator(this, this.#connected(), this.#namespace, options)
  }

  #stored(key: Buffer): Buffer {
    return keyBytes(this.#namespace.stored(key))
  }

  #connected(): ByteClient {
    invariant(this.#lease, 'abstract-level calls only a database that is open')
    return this.#lease.client
  }

  #write<T>(work: (client: ByteClient) => Promise<T>): Promise<T> {
    return this.#run((client) => this.#snapshotsTaken?.then(() => work(client)) ?? work(client))
  }

  #run<T>(work: (client: ByteClient) => Promise<T>): Promise<T> {
    const result = keepAlive(work(this.#connected()))
    this.#underWay.add(result)
    return result.finally(() => this.#underWay.delete(result))
  }
}
