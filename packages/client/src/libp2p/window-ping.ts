// Flow control with Rangewave 0.1.0, which takes the initial window to be 1 MiB in both directions.
//
// Receiving from it needs nothing. It may have 1 MiB in flight, but none of its data frames is over 256 KiB, and yamux
// refills the receive window after each frame, so no frame exceeds the window.
//
// Sending to it can stall. It holds back window updates until they add up to 256 KiB, which is our whole window, or
// until it has something else to send. And yamux sends nothing on a window of 12 bytes or less. So we give it something
// to send: the answer to a ping. Invariant: either a ping is under way, or less than half a window has been sent since
// the last one. An idle receiver therefore holds back less than half of the window.
import type { MessageStream } from '@libp2p/interface'
import { INITIAL_WINDOW_BYTES } from './limits.js'
import { controlValue, PING_REQUEST } from './yamux-header.js'

const PING_AFTER_BYTES = INITIAL_WINDOW_BYTES / 2

export function pingAfterBulkSends(connection: MessageStream, muxer: { ping(): Promise<unknown> }): void {
  const send = connection.send.bind(connection)
  let bytesSincePing = 0
  let pinging = false

  const ping = async (): Promise<void> => {
    try {
      // `ping` may only join a keep-alive ping that left earlier, so the count is reset when a request is sent.
      while (bytesSincePing >= PING_AFTER_BYTES) await muxer.ping()
      pinging = false
    } catch {
      // The connection is closing. `pinging` stays set, as there is nothing more to ask for.
    }
  }

  connection.send = (frame) => {
    bytesSincePing = controlValue(frame, PING_REQUEST) === undefined ? bytesSincePing + frame.byteLength : 0
    if (bytesSincePing >= PING_AFTER_BYTES && !pinging) {
      pinging = true
      // yamux is in the middle of a write here.
      queueMicrotask(() => void ping())
    }
    return send(frame)
  }
}
