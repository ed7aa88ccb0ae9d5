import { describe, expect, test } from 'vitest'
import { ignoreExpected, pick } from '@rangewave/protocol'
import { World } from '@rangewave/sim'

async function trace(seed) {
  const world = new World(seed)
  const events = []
  const machines = [...'abc'].map((name) => world.machine(name))
  const start = (machine) => {
    const { clock, random, transport, disk } = machine.boot({ clockRate: 0.9 + 0.2 * world.random() })
    const note = (what) => events.push(`${clock.now()} ${machine.name} ${what}`)
    transport.accept((channel) => channel.listen({ frame: note, closed: note }))
    const work = async () => {
      await disk.write(new Map([['k', Buffer.from(String(random()))]]))
      const channel = await transport.dial(pick(random, machines), 'raft').catch(ignoreExpected)
      channel?.send(disk.get('k'))
      clock.after(5 * random(), work)
    }
    clock.soon(work)
  }
  machines.forEach(start)
  await world.run(async () => {
    for (let round = 0; round < 20; round++) {
      await world.sleep(50)
      world.network.breakChannel()
      pick(world.random, machines).stall(20)
      const victim = pick(world.random, machines)
      victim.crash()
      start(victim)
    }
  })
  return events
}

test('a seed gives the same trace twice, and another seed differs', async () => {
  const first = await trace(1)
  expect(first.length).toBeGreaterThan(200)
  expect(await trace(1)).toEqual(first)
  expect(await trace(2)).not.toEqual(first)
})

describe('a run', () => {
  test('fires events by time and then by age, but not cancelled ones', async () => {
    const world = new World(1)
    const fired = []
    const events = Array.from({ length: 20_000 }, (_, id) => ({ id, delayMs: Math.floor(100 * world.random()) }))
    const cancels = events.map((event) => world.after(event.delayMs, () => fired.push(event.id)))
    cancels.forEach((cancel, id) => id % 3 === 0 && cancel())
    await world.run(() => world.sleep(100))
    const expected = events.filter(({ id }) => id % 3 !== 0).sort((a, b) => a.delayMs - b.delayMs)
    expect(fired).toEqual(expected.map(({ id }) => id))
  })

  test('settles every promise before the next event', async () => {
    const world = new World(1)
    let steps = 0
    world.after(1, async () => {
      while (steps < 1000) steps += await 1
    })
    expect(await world.run(() => world.sleep(1).then(() => steps))).toBe(1000)
  })

  test('leaves later events to the next run', async () => {
    const world = new World(1)
    const late = world.sleep(50)
    await world.run(() => world.sleep(10))
    expect(world.nowMs).toBe(10)
    await world.run(() => late)
    expect(world.nowMs).toBe(50)
  })

  const spin = (world) => world.after(0, () => spin(world))
  const wait = (world) => world.sleep(10)
  test.each([
    ['a failure of main', () => Promise.reject(new Error('boom')), 'boom'],
    ['an event that throws', (world) => world.after(1, () => JSON.parse('{')) && wait(world), 'JSON'],
    [
      'an unhandled rejection',
      (world) => world.after(1, () => Promise.reject(new Error('boom'))) && wait(world),
      'boom',
    ],
    ['a deadlock', () => new Promise(() => {}), 'deadlock'],
    ['a livelock', (world) => spin(world) && wait(world), 'livelock'],
    ['its time limit', (world) => world.sleep(101), 'time limit'],
  ])('rejects on %s', async (_, main, message) => {
    const world = new World(1)
    await expect(world.run(() => main(world), { limitMs: 100 })).rejects.toThrow(message)
  })

  test('blames an unhandled rejection for the deadlock that it causes', async () => {
    const world = new World(1)
    world.after(1, () => Promise.reject(new Error('the cause')))
    await expect(world.run(() => new Promise(() => {}))).rejects.toThrow('the cause')
  })
})

describe('a process', () => {
  test('has its own clock', async () => {
    const world = new World(1)
    const plain = world.machine('a').boot().clock
    const fast = world.machine('b').boot({ clockOffsetMs: 500, clockRate: 2 }).clock
    expect(fast.now() - plain.now()).toBe(500)
    await world.run(() => new Promise((resolve) => fast.after(100, resolve)))
    expect([world.nowMs, fast.now() - plain.now()]).toEqual([50, 550])
  })

  test('runs its events in order after a stall, and none after a crash', async () => {
    const world = new World(1)
    const machine = world.machine('a')
    const { clock } = machine.boot()
    const fired = []
    for (const delayMs of [150, 30, 10, 120, 160, 300]) clock.after(delayMs, () => fired.push([delayMs, world.nowMs]))
    machine.stall(100)
    world.after(50, () => machine.stall(100))
    world.after(200, () => machine.crash())
    world.after(210, () => machine.boot())
    await world.run(() => world.sleep(1000))
    expect(fired).toEqual([10, 30, 120, 150, 160].map((delayMs) => [delayMs, Math.max(150, delayMs)]))
  })
})
