import { describe, expect, it } from 'vitest'
import * as p from '../../src/index.js'

function seeded(seed: number) {
  return () => p.hashText(`${seed++}`) / 2 ** 32
}

function fakeClock() {
  const clock = { nowMs: 0, now: () => clock.nowMs, after: () => () => {}, soon: () => {} }
  return clock
}

const keyAt = (index: number) => String(index).padStart(6, '0')

describe('a load summary', () => {
  function serve(seconds: number, keysAt: (step: number, random: () => number) => number[]) {
    const [clock, random] = [fakeClock(), seeded(1)]
    const load = new p.LoadSummary(clock, random, p.DEFAULT_TUNABLES)
    for (let step = 0; step < seconds * 100; step++, clock.nowMs += 10) {
      load.record(keysAt(step, random), keyAt)
      void load.steadyRate
    }
    return { load, clock }
  }

  it('follows a steady rate, and hands on the load of keys that leave', () => {
    const { load } = serve(30, (_, random) => [Math.floor(random() * 1000)])
    expect(load.steadyRate).toBeCloseTo(100, 0)
    const taken = load.take({ lo: '', hi: keyAt(300) }).reduce((sum, point) => sum + point.load, 0)
    expect(taken).toBeCloseTo(30, -1)
    expect(load.rate + taken).toBeCloseTo(100, 0)
  })

  it('soon discounts traffic that has stopped', () => {
    const { load, clock } = serve(30, () => [1])
    for (let step = 0; step < 10; step++, clock.nowMs += 500) void load.steadyRate
    expect([load.rate > 25, load.steadyRate < 5]).toEqual([true, true])
  })

  it('tells a rising tail from a hot key', () => {
    const { load } = serve(10, (step) => [step])
    expect([load.steadyRate, load.tail?.load]).toEqual([0, load.rate])
    expect(serve(10, () => [5]).load.tail).toBeUndefined()
  })

  it('knows that long scans make a rate less sure', () => {
    const gets = serve(30, () => [1]).load
    const scans = serve(30, (step) => (step % 25 === 0 ? Array(25).fill(1) : [])).load
    expect(scans.noise / gets.noise).toBeCloseTo(5, 0)
  })
})

describe('a cut', () => {
  const profile = (loads: number[]) => loads.map((load, at) => ({ key: keyAt(at), load, keys: 1, bytes: 10 }))
  const byLoad = ({ load }: p.Amounts) => load

  it('rounds up to a whole key when it must, but never past what the receiver takes', () => {
    const cut = (bounds: object) => p.cutSlice(profile([5, 5, 5]), 'left', 2, byLoad, bounds)?.weight
    expect([cut({}), cut({ least: 1 }), cut({ least: 1, most: 4 })]).toEqual([undefined, 5, undefined])
  })

  it('puts a helper on the side where its share is fewer bytes', () => {
    expect(p.cutShare(profile([0, 0, 0, 5, 5]), 5, byLoad)).toMatchObject({ side: 'right', bytes: 10, meanBytes: 25 })
    expect(p.cutShare(profile([5, 5, 0, 0, 0]), 5, byLoad)).toMatchObject({ side: 'left', bytes: 10 })
  })
})

it('a peer is never filled past its own threshold, whoever leads the wave', () => {
  const means = { load: 1000, keys: 1e4, bytes: 1e6, capacity: 1, peers: 8 }
  const released = { load: 0.0008, keys: 0, bytes: 2e-7, level: 1.2, slack: 0.05 }
  for (const costModel of [p.requestsCostModel(means, { capacity: 1 }, p.DEFAULT_TUNABLES), released]) {
    expect(p.thresOf(costModel, { capacity: 1, threshold: 200 }, means)).toBe(
      p.costOf(costModel, { ...means, load: 200 }),
    )
  }
})

it('hints go five at a time, newest first, and age with each hop', () => {
  const hints = new p.Hints(fakeClock(), 100)
  const hint = (ageMs: number) => ({
    contact: { peer: `${ageMs}`, address: '', incarnation: 0 },
    ageMs,
    fill: 0,
    bytes: 0,
  })
  hints.take({ hints: [3, 1, 6, 2, 5, 4].map(hint) })
  hints.own = () => hint(0)
  expect(hints.offer().hints.map(({ ageMs }) => ageMs)).toEqual([0, 101, 102, 103, 104])
})

it('a wave goes toward the quieter side, and each side backs off by itself', () => {
  const clock = fakeClock()
  const directions = new p.Directions(clock, () => 0.5, { balanceMs: 500, balanceBackoffCapMs: 4000 })
  directions.lockRequested('left')
  expect(directions.choose()).toBe('right')
  for (let failures = 0; failures < 9; failures++) directions.failed('right')
  expect(directions.choose()).toBe('left')
  directions.failed('left')
  const at = (nowMs: number) => ((clock.nowMs = nowMs), directions.choose())
  expect([at(999), at(1000), at(3999), at(4000)]).toEqual([undefined, 'left', 'left', 'right'])
})

it('a draw ends at a range with the nearest membership bits', () => {
  const random = seeded(7)
  const maker = { peer: '', address: '', incarnation: 0, zone: '' }
  const ranges = Array.from({ length: 200 }, () => p.describe(p.freshState(p.randomId(random), maker)))
  const links = new Map(ranges.map(({ id }, at) => [id, p.idealLinks(ranges, at)]))
  for (let { id } of ranges) {
    let draw: p.RandomLookup = { bits: p.randomId(random), level: 0, side: 'left', turned: false, hops: 0 }
    for (let step; (step = p.stepRandomLookup(id, links.get(id)!, draw));) [id, draw] = [step.link.to.id, step.lookup]
    expect(p.sharedLevels(id, draw.bits)).toBe(Math.max(...ranges.map((range) => p.sharedLevels(range.id, draw.bits))))
    expect(draw.hops).toBeLessThan(24)
  }
})
