import { expect, test } from 'vitest'
import { World } from '@rangewave/sim'

function tap(world, channel) {
  const end = {
    channel,
    heard: [],
    times: [],
    send: (...texts) => texts.forEach((text) => channel.send(Buffer.from(text))),
  }
  const merge = (text) => end.heard.push(text) && end.times.push(world.nowMs)
  channel.listen({ frame: (frame) => merge(String(frame)), closed: () => merge('closed') })
  return end
}

/** Machine `a` has dialled `b`: `near` is its end of the channel, and `far` the other. */
async function connected(seed = 1, options = {}) {
  const world = new World(seed)
  const [a, b] = [world.machine('a'), world.machine('b')]
  const { transport } = a.boot(options)
  let far
  b.boot().transport.accept((channel) => (far = tap(world, channel)))
  const dial = (to) => world.run(() => transport.dial(to, 'raft'))
  const near = tap(world, await dial(b))
  const pass = (ms) => world.run(() => world.sleep(ms))
  return { world, network: world.network, a, b, transport, dial, near, far, pass }
}

const unavailable = (text) => ({ code: 'UNAVAILABLE', message: expect.stringContaining(text) })

test('frames keep their order, and those of one tick arrive together', async () => {
  const { near, far, pass } = await connected()
  const texts = Array.from({ length: 100 }, (_, index) => `${index}`)
  for (let index = 0; index < 100; index += 2) {
    near.send(texts[index], texts[index + 1])
    await pass(0.3)
  }
  near.channel.close('done')
  await pass(10)
  expect([near.heard, far.heard]).toEqual([['closed'], [...texts, 'closed']])
  for (let index = 0; index < 100; index += 2) expect(far.times[index + 1]).toBe(far.times[index])
})

test('a one-way cut holds frames as backlog until it heals', async () => {
  const { network, a, b, near, far, pass } = await connected()
  network.cut([a], [b])
  near.send('one', 'two')
  far.send('back')
  await pass(60_000)
  expect([near.heard, far.heard, near.channel.backlogBytes]).toEqual([['back'], [], 6])
  network.heal()
  await pass(10)
  expect([far.heard, near.channel.backlogBytes]).toEqual([['one', 'two'], 0])
})

test('a partition times dials out, and loses what was held if the sender hangs up', async () => {
  const { network, a, b, transport, dial, near, far, pass } = await connected()
  network.partition([b], [a])
  near.send('lost')
  far.send('lost')
  await expect(dial(b)).rejects.toMatchObject(unavailable('timed out'))
  transport.hangUp(b.peer)
  await pass(1000)
  expect([near.heard, far.heard]).toEqual([['closed'], []])
  network.heal()
  await pass(10)
  expect([near.heard, far.heard]).toEqual([['closed'], ['closed']])
})

test('a link and the hook add their delays, and the hook sees every frame', async () => {
  const { world, network, a, b, near, far, pass } = await connected()
  const seen = []
  network.settings.latency = { minMs: 0, maxMs: 0 }
  network.delay(a, b, 100)
  network.settings.onFrame = (from, to, protocol, frame) => {
    seen.push(`${from.name} ${to.name} ${protocol} ${frame}`)
    return String(frame) === 'slow' ? 1000 : 0
  }
  const startMs = world.nowMs
  near.send('first', 'slow', 'behind')
  far.send('back')
  await pass(2000)
  expect([...far.times, ...near.times].map((atMs) => Math.round(atMs - startMs))).toEqual([100, 1100, 1100, 0])
  expect(seen).toEqual(['a b raft first', 'a b raft slow', 'a b raft behind', 'b a raft back'])
})

test('a break loses a suffix, and the rest may arrive long after the sender saw the close', async () => {
  const outcomes = new Set()
  let lateMs = 0
  for (let seed = 0; seed < 50; seed++) {
    const { network, near, far, pass } = await connected(seed)
    near.send('1', '2')
    network.breakChannel()
    near.send('3')
    await pass(20_000)
    expect(near.heard).toEqual(['closed'])
    outcomes.add(far.heard.join())
    if (far.heard.length > 1) lateMs = Math.max(lateMs, far.times[0] - near.times[0])
  }
  expect([...outcomes].sort()).toEqual(['1,2,closed', '1,closed', 'closed'])
  expect(lateMs).toBeGreaterThan(1000)
})

test('a crash closes the other end, and the dead process hears and sends nothing', async () => {
  const { b, dial, near, far, pass } = await connected()
  near.send('unheard')
  b.crash()
  far.send('unsent')
  await pass(10)
  expect([near.heard, far.heard]).toEqual([['closed'], []])
  await expect(dial(b)).rejects.toMatchObject(unavailable('refused'))
})

test('a power cut goes unnoticed until a frame reaches the rebooted machine', async () => {
  const { b, near, pass } = await connected()
  b.crash({ powerCut: true })
  near.send('into the dark')
  await pass(60_000)
  b.boot()
  await pass(60_000)
  expect(near.heard).toEqual([])
  near.send('again')
  await pass(10)
  expect(near.heard).toEqual(['closed'])
})

test('a stalled process answers no dial, and hears its frames afterwards', async () => {
  const { world, b, dial, near, far, pass } = await connected()
  const resumeMs = world.nowMs + 8000
  b.stall(8000)
  near.send('waiting')
  await expect(dial(b)).rejects.toMatchObject(unavailable('timed out'))
  await pass(8000)
  expect([far.heard, far.times]).toEqual([['waiting'], [resumeMs]])
})

test('an address can pass to another machine, which does not answer for the first', async () => {
  const { world, b, dial } = await connected()
  const old = { address: b.address, peer: b.peer }
  const heir = world.machine('heir')
  expect(() => heir.boot(old)).toThrow('no running process holds')
  b.crash()
  b.boot({ address: world.newAddress() }).transport.accept(() => {})
  heir.boot(old).transport.accept(() => {})
  await expect(dial(old)).rejects.toMatchObject(unavailable('another peer'))
  expect([(await dial({ address: old.address })).peer, (await dial(b)).peer]).toEqual([heir.peer, old.peer])
  expect(world.nowMs).toBeLessThan(100)
})

test('a client has a role and no address', async () => {
  const { transport, near, far } = await connected(1, { address: '', role: 'read' })
  expect([transport.address, near.channel.role, far.channel.role]).toEqual(['', 'peer', 'read'])
})
