import { randomInt } from 'node:crypto'
import { createServer } from 'node:net'

/** Below the ports that systems give to outgoing connections, so none of those takes a peer's while it restarts. */
const [PORT_MIN, PORT_MAX] = [20_000, 32_000]
const TRIES_MAX = 100

const given = new Set<number>()

/** A loopback `host:port` that nothing listens on, and that no earlier call gave. */
export async function freeAddress(): Promise<string> {
  for (let tries = 0; tries < TRIES_MAX; tries++) {
    const port = randomInt(PORT_MIN, PORT_MAX)
    if (given.has(port)) continue
    given.add(port)
    if (await canListen(port)) return `127.0.0.1:${port}`
  }
  throw new Error(`found no free port from ${PORT_MIN} to ${PORT_MAX}`)
}

function canListen(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer().once('error', () => resolve(false))
    server.listen(port, '127.0.0.1', () => server.close(() => resolve(true)))
  })
}
