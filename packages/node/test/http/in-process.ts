import { once } from 'node:events'
import { connect } from 'node:net'
import { Client, createTransport, encodingsFor, systemClock, systemRandom } from '@rangewave/client'
import { DEFAULT_TUNABLES, SILENT_LOG, type Tunables } from '@rangewave/protocol'
import { expect, onTestFinished } from 'vitest'
import { listenForHttp } from '../../src/http/http-server.js'
import { HTTP_LIMITS, type HttpLimits } from '../../src/http/limits.js'
import { openLevelDisk, type PeerComponents, PeerProcess } from '../../src/index.js'
import { newFolder, send } from './serving.js'

/** A peer with no HTTP of its own, whose parts a test can look into. */
export async function startBare(tunables: Partial<Tunables> = {}) {
  const transport = await createTransport({ listen: '127.0.0.1:0', log: SILENT_LOG })
  const ports = { clock: systemClock, random: systemRandom, transport, log: SILENT_LOG }
  const openProbe = () => createTransport({ log: SILENT_LOG })
  const peer = new PeerProcess(
    { ...ports, openProbe, disk: await openLevelDisk(newFolder()) },
    { seeds: [], tunables: { ...DEFAULT_TUNABLES, ...tunables } },
  )
  const components = await peer.ready
  return { peer, components, db: new Client(components.context, encodingsFor(), 60_000, async () => {}) }
}

/** An HTTP server for one test, which fails if it logs an error. Without `components`, its peer is still starting. */
export async function serveWith(components: PeerComponents | undefined, limits: Partial<HttpLimits> = {}) {
  const errors: unknown[] = []
  const log = { ...SILENT_LOG, error: (fields: unknown) => errors.push(fields) }
  const server = await listenForHttp({ http: '127.0.0.1:0' }, log, { ...HTTP_LIMITS, ...limits })
  if (components) server.serve(components)
  onTestFinished(async () => {
    await server.close()
    expect(errors).toEqual([])
  })
  const status = async (line: string) => (await send(server, line)).status
  const raw = async (bytes: string) => {
    const socket = connect(Number(new URL(server.url).port), '127.0.0.1').on('error', () => {})
    await once(socket, 'connect')
    socket.write(bytes)
    return socket
  }
  return { ...server, status, raw }
}
