import type { Socket } from 'node:net'
import { abortWith, hasCode, RangewaveError } from '@rangewave/protocol'

/** One signal for each connection, however many requests are queued on it. */
const closings = new WeakMap<Socket, AbortSignal>()

/** Runs work that has no end of its own. Its signal fires when the caller disconnects, or the peer stops. */
export async function whileConnected<T>(
  socket: Socket,
  stopping: AbortSignal,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const ended = new AbortController()
  const cancels = [closingOf(socket), stopping].map((signal) => abortWith(signal, ended))
  try {
    return await work(ended.signal)
  } catch (error) {
    if (!stopping.aborted && !hasCode(error, 'CLOSED')) throw error
    throw error instanceof RangewaveError ? new RangewaveError('UNAVAILABLE', 'the peer is stopping') : error
  } finally {
    for (const cancel of cancels) cancel()
  }
}

function closingOf(socket: Socket): AbortSignal {
  if (socket.destroyed) return AbortSignal.abort()
  const known = closings.get(socket)
  if (known) return known
  const closing = new AbortController()
  socket.once('close', () => closing.abort())
  closings.set(socket, closing.signal)
  return closing.signal
}
