import { mkdtempSync, rmSync } from 'node:fs'
import { type IncomingMessage, type OutgoingHttpHeaders, request } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { afterAll } from 'vitest'
import { type Peer, type PeerOptions, startPeer } from '../../src/index.js'

const root = mkdtempSync(join(tmpdir(), 'rangewave-http-'))
const peers: Peer[] = []

afterAll(async () => {
  await Promise.all(peers.map((peer) => peer.stop()))
  rmSync(root, { recursive: true })
})

export function newFolder() {
  return mkdtempSync(join(root, 'peer-'))
}

/** A peer with HTTP on free loopback ports. It stops when the test file ends. */
export async function startServing(options: Parameters<typeof startPeer>[0] = {}) {
  const defaults: PeerOptions = { listen: '127.0.0.1:0', http: '127.0.0.1:0', logLevel: 'error', policy: 'off' }
  const peer = await startPeer({ data: newFolder(), ...defaults, ...options })
  peers.push(peer)
  return { ...peer, url: peer.url! }
}

export interface Sending {
  headers?: OutgoingHttpHeaders
  body?: string | Buffer
}

/** Unlike `fetch`, this sends the path and the headers as they are. `line` is like `GET /livez`. */
export function open({ url }: { url: string }, line: string, { headers, body }: Sending = {}) {
  const [method, path] = line.split(' ')
  return new Promise<IncomingMessage>((resolve, reject) => {
    request(url, { method, path, headers, agent: false }, resolve).on('error', reject).end(body)
  })
}

export async function send(server: { url: string }, line: string, sending?: Sending) {
  const response = await open(server, line, sending)
  const bytes = await buffer(response)
  const text = bytes.toString()
  const json = text && response.headers['content-type']?.startsWith('application/json') ? JSON.parse(text) : undefined
  return { status: response.statusCode, headers: response.headers, bytes, text, json }
}

export function refused(status: number, code: string) {
  return { status, json: { error: { code } } }
}

export function linesOf(text: string) {
  return text
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line))
}
