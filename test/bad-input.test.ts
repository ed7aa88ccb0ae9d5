import { once } from 'node:events'
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { type AddressInfo, createConnection, createServer } from 'node:net'
import { join } from 'node:path'
import { LocalCluster, type LocalPeer } from '@rangewave/cli'
import { createTransport, parseAddress } from '@rangewave/client'
import { SILENT_LOG } from '@rangewave/protocol'
import { afterAll, afterEach, beforeAll, expect, onTestFinished, test } from 'vitest'
import { connect, startPeer } from '../src/index.js'
import { ask, failure, rangewave } from './command.js'

const cluster = new LocalCluster()
let peer: LocalPeer

async function contents(of: LocalPeer) {
  const db = await connect({ peers: [of.address] })
  const entries = []
  for await (const { key, value } of db.range()) entries.push([key, value])
  await db.close()
  return entries
}

function start(folder: string, args: string[] = [], env?: Record<string, string>) {
  return rangewave(['start', '--data', folder, '--listen', '127.0.0.1:0', '--log-level', 'error', ...args], { env })
}

beforeAll(async () => {
  peer = await cluster.add()
  await ask(peer, ['put', 'kept', 'safe'])
})
afterEach(async () => expect(await contents(peer)).toEqual([['kept', 'safe']]))
afterAll(() => cluster.close())

test('an oversized key or value', async () => {
  expect(await ask(peer, ['put', 'k'.repeat(4097), 'v'])).toMatchObject(failure(2, /4097 bytes is over the limit/))
  expect(await ask(peer, ['put', 'kept'], { input: Buffer.alloc(2 ** 20 + 1) })).toMatchObject(failure(2, /1 MiB/))
})

test('a library option of the wrong type, before anything is sent', async () => {
  const db = await connect({ peers: [peer.address] })
  onTestFinished(() => db.close())
  const controller = { signal: new AbortController() } as never
  const data = join(peer.folder, '..', 'never-made')
  const calls: [RegExp, () => Promise<unknown>][] = [
    [/AbortSignal/, () => db.put('kept', 'lost', controller)],
    [/AbortSignal/, () => db.putMany([{ key: 'kept', value: 'lost' }], controller)],
    [/AbortSignal/, () => db.deleteRange({ prefix: 'k', signal: 'soon' as never })],
    [/AbortSignal/, () => db.keys(controller).next()],
    [/AbortSignal/, () => startPeer({ data, listen: '127.0.0.1:0', signal: 1 as never })],
    [/in an object/, () => db.del('kept', null as never)],
    [/in an object/, () => db.count('GR/' as never)],
    [/in an object/, () => db.range('GR/' as never).next()],
    [/in an object/, () => db.page(Buffer.from('GR/') as never)],
    [/in an object/, () => db.transaction((tx) => tx.range('GR/' as never).next())],
    [/ifAbsent must be/, () => db.put('new', 'v', { ifAbsent: 'false' as never })],
    [/ifAbsent must be/, () => db.batch([{ type: 'put', key: 'new', value: 'v', ifAbsent: 1 as never }])],
    [/reverse must be/, () => db.page({ reverse: 'false' as never })],
    [/reverse must be/, () => db.transaction((tx) => tx.range({ reverse: 'false' as never }).next())],
    [/insecure must be/, () => startPeer({ data, listen: '127.0.0.1:0', insecure: 'false' as never })],
  ]
  for (const [cause, call] of calls) {
    await expect(call(), String(call)).rejects.toMatchObject({
      code: 'INVALID_ARGUMENT',
      message: expect.stringMatching(cause),
    })
  }
})

test('an option before the command', async () => {
  expect(await rangewave(['--peer', peer.address, 'status'])).toMatchObject(failure(2, /options go after its name/))
  expect(await ask(peer, ['status', '--pier'])).toMatchObject(failure(2, /\); see --help/))
})

test("a file's name where export takes a key", async () => {
  expect(await ask(peer, ['export', 'out.jsonl'])).toMatchObject(failure(2, /rangewave export > out\.jsonl/))
  expect((await ask(peer, ['export', 'all.jsonl', ''])).out).toBe('{"key":"kept","value":"safe"}\n')
})

test('a malformed frame', async () => {
  const transport = await createTransport({ log: SILENT_LOG })
  onTestFinished(() => transport.close())
  const channel = await transport.dial(parseAddress(peer.address), 'data')
  await new Promise((closed) => {
    channel.listen({ frame: () => undefined, closed })
    channel.send(Buffer.from('ffffffffffff', 'hex'))
  })
  await expect.poll(() => peer.log, { timeout: 30_000 }).toMatch(/malformed/)
})

test('bytes that are not libp2p', async () => {
  const socket = createConnection(peer.port, '127.0.0.1').on('error', () => undefined)
  socket.resume().end('GET / HTTP/1.1\r\n\r\n')
  await new Promise((closed) => socket.on('close', closed))
})

test('a port in use', async () => {
  const result = await start(join(cluster.folder, 'second'), ['--listen', `127.0.0.1:${peer.port}`])
  expect(result).toMatchObject(failure(2, /port is in use/))
})

test('a locked folder', async () => {
  expect(await start(peer.folder)).toMatchObject(failure(2, /in use|locked/))
})

test('a foreign folder', async () => {
  const folder = join(cluster.folder, 'photos')
  mkdirSync(folder)
  writeFileSync(join(folder, 'cat.jpg'), '')
  expect(await start(folder)).toMatchObject(failure(2, /not Rangewave's/))
  expect(readdirSync(folder)).toEqual(['cat.jpg'])
})

test('a folder from another cluster', async () => {
  const other = new LocalCluster()
  onTestFinished(() => other.close())
  const stranger = await other.add()
  await ask(stranger, ['put', 'theirs', 'too'])
  await stranger.stop()
  const joining = await rangewave(['join', peer.address, '--data', stranger.folder, '--listen', '127.0.0.1:0'])
  expect(joining).toMatchObject(failure(2, /belongs to cluster \w+, and the seed to cluster/))
  await stranger.start()
  expect(await contents(stranger)).toEqual([['theirs', 'too']])
})

test('an unreachable peer', async () => {
  // The near end of a connection holds a port on which nobody listens.
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const socket = createConnection({ port: (server.address() as AddressInfo).port, host: '127.0.0.1' })
  await once(socket, 'connect')
  onTestFinished(() => void (socket.destroy(), server.close()))
  const result = await rangewave(['get', 'kept', '--peer', `127.0.0.1:${socket.localPort}`])
  expect(result).toMatchObject(failure(3, /no peer answers.*refused/))
})

test('an open address without a secret, also when the variable says false', async () => {
  const result = await start(join(cluster.folder, 'open'), ['--listen', '0.0.0.0:0'], { RANGEWAVE_INSECURE: 'false' })
  expect(result).toMatchObject(failure(2, /--insecure/))
})
