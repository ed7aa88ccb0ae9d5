import type { IncomingMessage, ServerResponse } from 'node:http'
import { HttpError } from './http-error.js'
import { jsonText } from './json.js'

const CHUNK_CHARS = 64 * 1024

/**
 * Sends JSON Lines no faster than they are read. A failure before the first chunk is thrown, and so gets its status.
 * After it, the failure is the last line, and the connection ends without the closing chunk of a whole response.
 */
export async function streamLines(
  items: AsyncIterable<object>,
  { socket, httpVersion, method }: IncomingMessage,
  outgoing: ServerResponse,
): Promise<void> {
  if (httpVersion === '1.0') {
    const remedy = 'use HTTP/1.1 (in nginx: proxy_http_version 1.1)'
    throw new HttpError(505, 'INVALID_ARGUMENT', `HTTP/1.0 cannot tell a whole stream from a broken one; ${remedy}`)
  }
  const begin = (): void => {
    if (!outgoing.headersSent) outgoing.writeHead(200, { 'Content-Type': 'application/x-ndjson' })
  }
  // A response that waits behind another on its connection hears of the close only from the socket.
  const send = (text: string): Promise<void> =>
    new Promise((resolve) => {
      const done = (): void => {
        socket.off('close', done)
        resolve()
      }
      if (socket.destroyed) return resolve()
      socket.once('close', done)
      begin()
      outgoing.write(text, done)
    })

  let chunk = ''
  try {
    for await (const item of items) {
      if (method === 'HEAD' || socket.destroyed) break
      chunk += `${jsonText(item)}\n`
      if (chunk.length < CHUNK_CHARS) continue
      await send(chunk)
      chunk = ''
    }
  } catch (error) {
    if (!outgoing.headersSent) throw error
    await send(`${chunk}${jsonText(HttpError.of(error).body)}\n`)
    socket.destroy()
    throw error
  }
  begin()
  outgoing.end(chunk)
}
