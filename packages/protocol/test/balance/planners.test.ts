import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { fibbing, needsAdjusting, needsReordering } from '../../src/balance/fibbing.js'
import { item } from '../../src/balance/item.js'
import { helpersFor, localWave, mig, nix, nixmig, remoteWave } from '../../src/balance/nixmig.js'
import { examOf, play, row, THRES } from './row.js'

const SEEDED = { seed: 1, numRuns: 300 }
const cost = fc.oneof(
  fc.integer({ min: 0, max: 20 }),
  fc.integer({ min: 0, max: 70 }),
  fc.integer({ min: 0, max: 900 }),
)
const clusters = fc.record({
  costs: fc.array(cost, { minLength: 1, maxLength: 14, size: 'max' }),
  at: fc.nat(),
  hot: fc.integer({ min: 64, max: 900 }),
  side: fc.constantFrom('left', 'right'),
  failures: fc.nat(6),
})

describe('NIXMIG', () => {
  it('passes on the excess, or half of it above overThres, from the simulated load', () => {
    const peers = row([500, 100, 0])
    const wave = localWave(peers[0]!, peers.slice(1), 'right', 0)
    expect(play(peers, wave.moves).costs).toEqual([280, 60, 260])
    expect(wave).toMatchObject({ tailCost: 260, helpers: 4 })
  })

  it('never passes load backward', () => {
    const peers = row([70, 10, 10])
    expect(play(peers, localWave(peers[0]!, peers.slice(1), 'right', 0).moves).costs).toEqual([60, 20, 10])
  })

  it('asks for a helper as soon as the tail is over thres', () => {
    expect([60, 61, 120, 121].map((load) => helpersFor(load, THRES))).toEqual([0, 1, 1, 2])
  })

  it('fills an absorber only to its own thres', () => {
    const [absorber, ...run] = row([20, 20, 20, 1])
    expect(remoteWave(absorber!, run, 'right').map(({ helper }) => helper)).toEqual(run.slice(0, 2))
  })

  it('shares the tail equally with its helpers', async () => {
    const peers = row([180, 60, 60, 60, 60, 60, 0, 0, 0])
    const hints = () => [{ contact: { peer: '6', address: '', incarnation: 0 }, ageMs: 0, fill: 0, bytes: 0 }]
    expect(play(peers, await nixmig(examOf(peers, 0, { hints }))).costs).toEqual([60, 60, 60, 60, 60, 60, 0, 60, 60])
  })

  it('plans nothing when it meets a locked neighbour', async () => {
    expect(await nixmig(examOf(row([200, 0, 0]), 0, { lockNext: async () => undefined }))).toEqual([])
  })

  it('does not push load around a cluster that has no room', async () => {
    expect(await nix(examOf(row(Array(9).fill(80)), 0, { failures: 3 }))).toEqual([])
  })
})

it.each(Object.entries({ nixmig, nix, mig }))('%s plans possible moves that relieve its peer', async (_, plan) => {
  let planned = 0
  await fc.assert(
    fc.asyncProperty(clusters, async ({ costs, at, hot, side, failures }) => {
      const own = at % costs.length
      const peers = row(costs.with(own, hot))
      const moves = await plan(examOf(peers, own, { side, failures }))
      if (moves.length === 0) return
      planned++
      expect(play(peers, moves).costs[own]).toBeLessThan(hot)
    }),
    SEEDED,
  )
  expect(planned).toBeGreaterThan(50)
})

describe('item', () => {
  const compare = async (costs: number[], other: number, hottest = 0) => {
    const peers = row(costs)
    peers[0]!.hottest = hottest
    return play(peers, await item(examOf(peers, 0, { probeRandom: async () => peers[other] }))).costs
  }

  it('follows the three cases', async () => {
    expect(await compare([100, 20], 1)).toEqual([60, 60])
    expect(await compare([100, 50, 20, 200], 2)).toEqual([100, 50, 110, 110])
    expect(await compare([100, 50, 20, 30], 2)).toEqual([50, 50, 50, 50])
  })

  it('leaves mild skew, idle peers and single keys alone', async () => {
    expect(await compare([100, 26], 1)).toEqual([100, 26])
    expect(await compare([4, 0], 1)).toEqual([4, 0])
    expect(await compare([100, 0], 1, 100)).toEqual([100, 0])
  })
})

describe('fibbing', () => {
  it('acts at the Fibonacci thresholds', () => {
    expect([needsAdjusting(22, 13), needsAdjusting(34, 14), needsReordering(22, 8), needsReordering(34, 9)]).toEqual([
      true,
      false,
      true,
      false,
    ])
  })

  it('tolerates no ratio over 4.24, but for tiny sizes', () => {
    for (let light = 0; light < 3000; light++)
      expect(needsReordering(Math.floor(4.24 * Math.max(light, 5)) + 1, light)).toBe(true)
  })

  it('evens out with a neighbour, and else has the lightest peer migrate, whichever end notices', async () => {
    const near = row([60, 100, 30])
    expect(play(near, await fibbing(examOf(near, 1))).costs).toEqual([60, 65, 65])
    const far = row([100, 60, 40, 30, 40])
    for (const own of [0, 3]) expect(play(far, await fibbing(examOf(far, own))).costs).toEqual([50, 60, 70, 50, 40])
  })
})
