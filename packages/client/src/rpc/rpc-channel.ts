import {
  type Cancel,
  type Channel,
  type Clock,
  FRAME_BYTES_MAX,
  hasCode,
  messageOf,
  PING,
  RangewaveError,
  Reply,
  Request,
  schema,
  type Tunables,
} from '@rangewave/protocol'
import type { RoundTrips } from './round-trips.js'

interface Pending {
  resolve(reply: Reply): void
  reject(error: RangewaveError): void
  /** Set until the channel is open and the request has left. */
  unsent: Uint8Array | undefined
  startMs: number
  dialDeadlineMs: number
  deadlineMs: number
  /** It fails after this long with nothing heard on the channel. Halfway there, a ping is sent. */
  silenceMs: number
}

export interface RpcChannelEvents {
  heard(): void
  /** A dial failed, a reply is overdue, or the channel broke. */
  failed(): void
  /** The other end does not even answer pings. */
  silent(peer: string): void
  closed(): void
}

const REQUEST_ID_MAX = 2 ** 32 - 1

/**
 * Requests and replies over one channel. A request that was never sent fails with `UNAVAILABLE`, and one that was sent
 * and got no reply with `OUTCOME_UNKNOWN`.
 */
export class RpcChannel {
  private channel: Channel | undefined
  private isClosed = false
  private readonly pending = new Map<number, Pending>()
  private notices: Uint8Array[] = []
  private lastId = 0
  /** One timer serves every deadline. */
  private sweep: { atMs: number; cancel: Cancel } | undefined
  private watch: Cancel | undefined
  private used = false
  private isKeptOpen = false
  private silentWatches = 0
  private heardMs = -Infinity
  /** Whether a ping has been sent since the last frame came. */
  private pinged = false
  /** The ping that is out to measure the round trip. */
  private timedPing: { id: number; sentMs: number; resolve(tookMs: number | undefined): void } | undefined
  private sentBytes = 0
  /** What the other end had taken at the last check, if more was waiting then. */
  private takenBytes = Infinity

  constructor(
    readonly address: string,
    dial: Promise<Channel>,
    private readonly clock: Clock,
    private readonly tunables: Tunables,
    private readonly roundTrips: RoundTrips,
    private readonly events: RpcChannelEvents,
  ) {
    dial.then(
      (channel) => this.open(channel),
      (error: unknown) => this.fail(messageOf(error), hasCode(error, 'UNAUTHORIZED')),
    )
  }

  call(request: Request, timeoutMs: number, dialTimeoutMs: number, silenceMs: number): Promise<Reply> {
    return new Promise((resolve, reject) => {
      if (this.isFull) return reject(new RangewaveError('OVERLOADED', `${this.address} is not keeping up`))
      request.id = this.lastId = (this.lastId % REQUEST_ID_MAX) + 1
      const frame = Request.encode(request)
      // Sending it would break the channel, and with it the other requests.
      if (frame.length > FRAME_BYTES_MAX) return reject(new RangewaveError('TOO_LARGE', 'the request is too large'))
      const nowMs = this.clock.now()
      const unsent = this.channel ? undefined : frame
      const pending = {
        resolve,
        reject,
        unsent,
        startMs: nowMs,
        deadlineMs: nowMs + timeoutMs,
        dialDeadlineMs: nowMs + dialTimeoutMs,
        silenceMs,
      }
      this.pending.set(request.id, pending)
      this.sweepBy(Math.min(this.dueMs(pending), nowMs + silenceMs / 2))
      this.send(frame)
    })
  }

  /** Dropped if the other end is not keeping up. */
  notify(request: Request): void {
    if (this.isFull) return
    const frame = Request.encode(request)
    if (this.channel) this.send(frame)
    else if (this.notices.length < this.tunables.channelRequestsMax) this.notices.push(frame)
  }

  /** Measures the round trip, if that is due. It does not count as a use of the channel. */
  measure(): void {
    const { channel, roundTrips } = this
    if (channel && roundTrips.isDue(channel.peer)) void roundTrips.measure(channel.peer, () => this.timePing())
  }

  /** Spares it the next time that it is found idle. */
  keepOpen(): void {
    this.isKeptOpen = true
  }

  close(reason: string, unauthorized = false): void {
    if (this.isClosed) return
    this.isClosed = true
    this.sweep?.cancel()
    this.watch?.()
    this.timedPing?.resolve(undefined)
    this.channel?.close(reason)
    this.events.closed()
    for (const pending of this.pending.values()) {
      pending.reject(unauthorized ? new RangewaveError('UNAUTHORIZED', reason) : this.failure(pending, reason))
    }
    this.pending.clear()
  }

  private get isFull(): boolean {
    return this.channel !== undefined && this.channel.backlogBytes > this.tunables.backlogBytesMax
  }

  private open(channel: Channel): void {
    if (this.isClosed) return channel.close('no longer needed')
    this.channel = channel
    this.events.heard()
    this.measure()
    for (const pending of this.pending.values()) {
      if (pending.unsent) this.send(pending.unsent)
      pending.unsent = undefined
    }
    for (const notice of this.notices.splice(0)) this.send(notice)
    channel.listen({ frame: (frame) => this.receive(frame), closed: (reason) => this.fail(reason) })
    if (!this.used && !this.isClosed) this.watchIn(this.tunables.channelIdleMs)
  }

  private send(frame: Uint8Array): void {
    if (!this.channel) return
    if (!this.used) this.measure()
    this.channel.send(frame)
    this.sentBytes += frame.length
    if (this.used) return
    this.used = true
    this.silentWatches = 1
    this.watchIn(this.tunables.pingMs)
  }

  private receive(frame: Uint8Array): void {
    let reply: Reply
    try {
      reply = Reply.decode(frame)
    } catch (error) {
      return this.fail(messageOf(error))
    }
    this.silentWatches = 0
    this.heardMs = this.clock.now()
    this.pinged = false
    this.events.heard()
    if (reply.id === this.timedPing?.id) {
      this.timedPing.resolve(this.heardMs - this.timedPing.sentMs)
      this.timedPing = undefined
    }
    const pending = this.pending.get(reply.id)
    this.pending.delete(reply.id)
    pending?.resolve(reply)
  }

  private fail(reason: string, unauthorized = false): void {
    if (this.isClosed) return
    this.events.failed()
    this.close(reason, unauthorized)
  }

  private failure({ unsent }: Pending, reason: string): RangewaveError {
    if (!unsent) return new RangewaveError('OUTCOME_UNKNOWN', `no answer from ${this.address}: ${reason}`)
    return new RangewaveError('UNAVAILABLE', reason.includes(this.address) ? reason : `${this.address}: ${reason}`)
  }

  private sweepBy(atMs: number): void {
    if (this.sweep && this.sweep.atMs <= atMs) return
    this.sweep?.cancel()
    // Replies that came while this process was stalled are read before anything is called late.
    const cancel = this.clock.after(atMs - this.clock.now(), () => this.clock.soon(() => this.expire(atMs)))
    this.sweep = { atMs, cancel }
  }

  private expire(atMs: number): void {
    if (this.sweep?.atMs === atMs) this.sweep = undefined
    const nowMs = Math.max(atMs, this.clock.now())
    let nextMs = Infinity
    for (const [id, pending] of this.pending) {
      const dueMs = this.dueMs(pending)
      if (dueMs > nowMs) {
        const pingMs = this.quietSinceMs(pending) + pending.silenceMs / 2
        if (pingMs <= nowMs && !this.pinged) this.ping()
        nextMs = Math.min(nextMs, dueMs, pingMs > nowMs ? pingMs : Infinity)
        continue
      }
      this.pending.delete(id)
      // A very short timeout says nothing about the other end, so it does not make that peer a suspect.
      const { holdMs, callTimeoutMs } = this.tunables
      if (nowMs - pending.startMs >= Math.min(holdMs, callTimeoutMs / 2) / 2) this.events.failed()
      pending.reject(this.failure(pending, 'timed out'))
    }
    if (nextMs < Infinity) this.sweepBy(nextMs)
  }

  private dueMs(pending: Pending): number {
    const { unsent, deadlineMs, dialDeadlineMs, silenceMs } = pending
    return Math.min(deadlineMs, unsent ? dialDeadlineMs : Infinity, this.quietSinceMs(pending) + silenceMs)
  }

  private quietSinceMs({ startMs }: Pending): number {
    return Math.max(startMs, this.heardMs)
  }

  private watchIn(delayMs: number): void {
    this.watch?.()
    this.watch = this.clock.after(delayMs, () => this.checkLife())
  }

  /** Pings a channel that has been sent on and not heard from, and closes one that nobody uses. */
  private checkLife(): void {
    const { channel, tunables } = this
    if (!channel) return
    if (!this.used && !this.isKeptOpen) return this.close('idle')
    if (!this.used || (this.silentWatches === 0 && this.pending.size === 0)) {
      this.used = this.isKeptOpen = false
      return this.watchIn(tunables.channelIdleMs)
    }
    // On a narrow link a ping waits behind rows, and it is their going that shows life.
    const takenBytes = this.sentBytes - channel.backlogBytes
    if (takenBytes > this.takenBytes) this.silentWatches = 1
    this.takenBytes = channel.backlogBytes > 0 ? takenBytes : Infinity
    if (++this.silentWatches > 3) {
      this.fail('it has gone silent')
      return this.events.silent(channel.peer)
    }
    if (this.roundTrips.isDue(channel.peer)) this.measure()
    else this.ping()
    this.watchIn(tunables.pingMs)
  }

  private timePing(): Promise<number | undefined> {
    return new Promise((resolve) => {
      if (this.isClosed) return resolve(undefined)
      this.ping()
      this.timedPing = { id: this.lastId, sentMs: this.clock.now(), resolve }
    })
  }

  private ping(): void {
    if (!this.channel) return
    this.pinged = true
    this.lastId = (this.lastId % REQUEST_ID_MAX) + 1
    this.channel.send(Request.encode({ id: this.lastId, method: PING.name, body: schema.NO_BYTES }))
  }
}
