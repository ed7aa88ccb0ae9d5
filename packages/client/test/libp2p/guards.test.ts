import { FRAME_BYTES_MAX, PROTOCOLS } from '@rangewave/protocol'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { deriveToken, generateSecret } from '../../src/access/credential.js'
import { refusalFrame } from '../../src/access/handshake.js'
import {
  HANDSHAKE_TIMEOUT_MS,
  IDLE_TIMEOUT_MS,
  UNAUTHENTICATED_BYTES_MAX,
  WINDOW_BYTES_MAX,
} from '../../src/libp2p/limits.js'
import { bareClient, client, closing, expectEcho, oneLine, SECRET, server } from './ends.js'

// The timeouts outlast any test, so that only the guard under test can end a connection.
vi.mock('../../src/libp2p/limits.js', async (real) => ({
  ...(await real()),
  inboundLimits: () => ({ socketsMax: 100, admittedMax: 3, unauthenticatedMax: 3 }),
  HANDSHAKE_TIMEOUT_MS: 600_000,
  IDLE_TIMEOUT_MS: 600_000,
}))

afterEach(() => void vi.useRealTimers())

describe.each(PROTOCOLS)('the %s protocol', (protocol) => {
  test.each([
    ['no secret', undefined, SECRET, 'needs a secret'],
    ['a secret where there is none', SECRET, undefined, 'the cluster has none'],
    ['a wrong secret', generateSecret(), SECRET, 'wrong secret'],
    ["another cluster's token", deriveToken(generateSecret(), 'write'), SECRET, 'wrong secret'],
  ])('refuses %s', async (_, given, secret, cause) => {
    const peer = await server({ secret })
    await expect((await client({ secret: given })).dial(peer, protocol)).rejects.toMatchObject(
      oneLine('UNAUTHORIZED', cause),
    )
    expect(peer.accepted).toEqual([])
  })

  test.each(protocol === 'data' ? [] : (['read', 'write'] as const))('refuses a %s token', async (role) => {
    const peer = await server({ secret: SECRET })
    const holder = await client({ secret: deriveToken(SECRET, role) })
    await expectEcho(await holder.dial(peer, 'data'))
    await expect(holder.dial(peer, protocol)).rejects.toMatchObject(oneLine('UNAUTHORIZED', 'a client token cannot'))
    expect(peer.accepted).toHaveLength(1)
  })

  test('refuses a replayed proof, and no proof', async () => {
    const peer = await server({ secret: SECRET })
    const { admitted, open } = await bareClient(peer)
    for (const proof of [(await admitted(protocol)).claim.frame, Buffer.alloc(0)]) {
      const { channel } = await open(protocol)
      channel.send(proof)
      channel.send(Buffer.from('a request'))
      expect(await channel.read()).toEqual(refusalFrame('wrong secret'))
      await expect(channel.read()).rejects.toThrow('closed')
    }
    expect(peer.accepted).toHaveLength(1)
  })
})

test('with no secret, everyone is a peer', async () => {
  const peer = await server()
  await expectEcho(await (await client()).dial(peer, 'admin'))
  expect(peer.accepted[0]?.role).toBe('peer')
})

test('too long a frame closes its channel only, and far sooner before the proof', async () => {
  const peer = await server({ secret: SECRET })
  const { admitted, open } = await bareClient(peer)
  const [good, bad, unproven] = [await admitted('data'), await admitted('data'), await open('data')]
  bad.stream.send(Buffer.of(1, 0, 0, 1))
  unproven.stream.send(Buffer.of(0, 0, 32, 0))
  await Promise.all([bad.channel.finished, unproven.channel.finished])
  await expectEcho(good.channel)
  expect(peer.reasons).toEqual([`a frame of ${FRAME_BYTES_MAX + 1} bytes is over the limit of ${FRAME_BYTES_MAX}`])
})

test('unfinished frames cannot hold more than their budget', async () => {
  const peer = await server({ secret: SECRET })
  const { admitted } = await bareClient(peer)
  for (let count = 0; count < 17; count++) (await admitted('data')).stream.send(Buffer.of(1, 0, 0, 0))
  await expectEcho((await admitted('data')).channel)
  expect(peer.reasons).toEqual(['too many large frames are arriving at once'])
})

describe('an endless yamux frame', () => {
  const header = Buffer.from('0000000000000001ffffffff', 'hex')

  test('ends a stranger after a few bytes', async () => {
    const { connection, wire } = await bareClient(await server({ secret: SECRET }))
    wire.send(Buffer.concat([header, Buffer.alloc(4 * UNAUTHENTICATED_BYTES_MAX)]))
    await closing(connection)
    expect(connection.status).not.toBe('open')
  })

  test('ends an admitted connection after a window', async () => {
    const { connection, wire, admitted } = await bareClient(await server({ secret: SECRET }))
    await admitted('data')
    wire.send(Buffer.concat([header, Buffer.alloc(2 * WINDOW_BYTES_MAX)]))
    await closing(connection)
    expect(connection.status).not.toBe('open')
  })
})

test('a stranger goes when its time is up, and an idle connection later unless it is kept', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'], shouldAdvanceTime: true })
  const peer = await server({ secret: SECRET })
  const [stranger, idle, kept] = [await bareClient(peer), await bareClient(peer), await bareClient(peer)]
  for (const { admitted } of [idle, kept]) {
    const { channel } = await admitted('data')
    channel.close('done')
    await channel.finished
  }
  peer.keep(new Set([peer.accepted[1]!.peer]))
  vi.advanceTimersByTime(HANDSHAKE_TIMEOUT_MS)
  await closing(stranger.connection)
  expect(idle.connection.status).toBe('open')
  vi.advanceTimersByTime(2 * IDLE_TIMEOUT_MS)
  await closing(idle.connection)
  await expectEcho((await kept.admitted('data')).channel)
})

test('strangers push out the oldest stranger, and keep nobody out', async () => {
  const peer = await server({ secret: SECRET })
  const { connection, connect } = await bareClient(peer)
  const gone = closing(connection)
  const newer = [await connect(), await connect()]
  await expectEcho(await (await client({ secret: SECRET })).dial(peer, 'data'))
  await gone
  expect(newer.map(({ status }) => status)).toEqual(['open', 'open'])
})

test('a full peer takes only the peers that it keeps', async () => {
  const peer = await server()
  for (let count = 0; count < 3; count++) await (await client()).dial(peer, 'data')
  const late = await client()
  await expect(late.dial(peer, 'data')).rejects.toMatchObject(oneLine('UNAVAILABLE', 'too many connections'))
  peer.keep(new Set([late.peer]))
  await expectEcho(await late.dial(peer, 'data'))
})
