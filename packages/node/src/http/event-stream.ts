import type { IncomingMessage, ServerResponse } from 'node:http'
import { onAbort } from '@rangewave/protocol'
import { jsonText } from './json.js'

const MEDIA_TYPE = 'text/event-stream'

/** How long a client waits before it connects again. */
const RETRY_MS = 1000

const HEADERS = {
  'Content-Type': MEDIA_TYPE,
  // An idle connection that outlived its stream would hold up the peer's stop.
  Connection: 'close',
  // Without this, nginx holds events back until its buffer is full.
  'X-Accel-Buffering': 'no',
}

export interface ServerEvent {
  /** Without a name, it is a `message`. */
  name?: string
  /** What the client sends as `Last-Event-ID` when it connects again. Without one, the last id stands. */
  id?: string | undefined
  data: object
}

/** Whether the client asks for events by name, as `EventSource` does and `curl` does not. */
export function acceptsEvents({ headers }: IncomingMessage): boolean {
  return headers.accept?.toLowerCase().includes(MEDIA_TYPE) ?? false
}

/** A response of server-sent events. Its status goes out with the first write, so until then it can still be an error. */
export class EventStream {
  constructor(private readonly outgoing: ServerResponse) {}

  /** False means that the reader is behind, and that the caller must wait for `drained` before it sends more. */
  send({ name, id, data }: ServerEvent): boolean {
    const nameLine = name === undefined ? '' : `event: ${name}\n`
    const idLine = id === undefined ? '' : `id: ${id}\n`
    // JSON escapes every line break, so no key or value can end the line and begin a field of its own.
    return this.write(`${nameLine}${idLine}data: ${jsonText(data)}\n\n`)
  }

  /**
   * Sends a comment, unless the reader is behind: the connection must then fall silent, so that it is dropped. No blank
   * line follows a comment, since some clients forget their last id at a blank line that comes before any event.
   */
  comment(text: string): void {
    if (!this.outgoing.writableNeedDrain) this.write(`: ${text}\n`)
  }

  /** Resolves once the reader has caught up, or the signal has fired. */
  drained(signal: AbortSignal): Promise<void> {
    if (signal.aborted) return Promise.resolve()
    return new Promise((resolve) => {
      const done = (): void => {
        this.outgoing.off('drain', done)
        cancel()
        resolve()
      }
      const cancel = onAbort(signal, done)
      this.outgoing.on('drain', done)
    })
  }

  end(): void {
    this.begin()
    this.outgoing.end()
  }

  private write(text: string): boolean {
    this.begin()
    return this.outgoing.write(text)
  }

  private begin(): void {
    if (!this.outgoing.headersSent) this.outgoing.writeHead(200, HEADERS).write(`retry: ${RETRY_MS}\n`)
  }
}
