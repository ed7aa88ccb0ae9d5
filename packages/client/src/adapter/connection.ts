import { abortable, invalid } from '@rangewave/protocol'
import type { ValueEncoding } from '../input/encoding.js'
import { leaseClient } from '../level/shared-clients.js'
import { closedError } from '../rpc/call.js'
import { keepAlive } from '../system/keep-alive.js'
import { valueEncodingOf } from '../api/client.js'
import type { ClusterOptions, PlainClient } from './options.js'

interface HeldClient {
  client: PlainClient
  release(): Promise<void>
}

/**
 * An adapter's way to its cluster. The first call connects, and if that fails the next call tries again. A call under
 * way keeps the process alive, and an idle connection does not.
 */
export class Connection {
  readonly #options: ClusterOptions
  readonly #valueEncodings: readonly ValueEncoding[]
  readonly #underWay = new Set<Promise<unknown>>()
  #held: Promise<HeldClient> | undefined
  /** Set from `close` until `open`. No call starts while it is set. */
  #closing: Promise<void> | undefined

  /** A borrowed client must have one of `valueEncodings`. The connection's own client has `view`. */
  constructor(options: ClusterOptions, valueEncodings: readonly ValueEncoding[]) {
    this.#options = { ...options }
    this.#valueEncodings = valueEncodings
  }

  /** Connects now, also after `close`. */
  async open(): Promise<void> {
    const closing = this.#closing
    if (closing) await closing
    if (this.#closing === closing) this.#closing = undefined
    await this.run(() => Promise.resolve())
  }

  /** `signal` ends the wait for the connection. `work` must pass it to its own calls. */
  run<T>(work: (client: PlainClient) => Promise<T>, signal?: AbortSignal): Promise<T> {
    if (this.#closing) return Promise.reject(closedError())
    const result = keepAlive(abortable(this.#connect(), signal).then(({ client }) => work(client)))
    this.#underWay.add(result)
    return result.finally(() => this.#underWay.delete(result))
  }

  /** Each step is a call of its own, so a scan that nobody reads holds up neither the process nor `close`. */
  async *scan<T>(
    start: (client: PlainClient) => AsyncGenerator<T, void>,
    signal?: AbortSignal,
  ): AsyncGenerator<T, void> {
    const rows = await this.run((client) => Promise.resolve(start(client)), signal)
    try {
      for (;;) {
        const step = await this.run(() => rows.next())
        if (step.done) return
        yield step.value
      }
    } finally {
      await keepAlive(rows.return())
    }
  }

  /** Waits for the calls under way, and refuses later ones. */
  close(): Promise<void> {
    return (this.#closing ??= keepAlive(this.#release()))
  }

  #connect(): Promise<HeldClient> {
    return (this.#held ??= this.#acquire().catch((error: unknown) => {
      this.#held = undefined
      throw error
    }))
  }

  async #acquire(): Promise<HeldClient> {
    const { client, peers, secret, timeout } = this.#options
    if (client === undefined) return leaseClient({ peers, secret, timeout })
    if (!this.#valueEncodings.includes(valueEncodingOf(client))) {
      throw invalid(`this adapter needs a client whose valueEncoding is '${this.#valueEncodings.join("' or '")}'`)
    }
    return { client, release: () => Promise.resolve() }
  }

  async #release(): Promise<void> {
    await Promise.allSettled(this.#underWay)
    const held = await this.#held?.catch(() => undefined)
    this.#held = undefined
    await held?.release()
  }
}
