import fc from 'fast-check'
import { expect, test } from 'vitest'
import { failuresTolerated } from '../../src/admin/tolerance.js'

const DIALLABLE = ['a', 'b', 'c', 'd']
const RELAYED = ['x', 'y', 'z']
const PEERS = [...DIALLABLE, ...RELAYED]

test('a cloud machine that relays for the two other voters is a single point of failure', () => {
  const relayedBy = (...relays: string[]) => new Map(RELAYED.map((peer) => [peer, relays]))
  expect(failuresTolerated(['a', 'x', 'y'], 2, relayedBy('a'))).toBe(0)
  expect(failuresTolerated(['a', 'x', 'y'], 2, relayedBy('a', 'b'))).toBe(1)
  expect(failuresTolerated(['a', 'b', 'x', 'y', 'z'], 3, relayedBy('a', 'b'))).toBe(1)
})

test('it agrees with trying every set of failures', () => {
  const relays = fc.subarray(DIALLABLE)
  const property = fc.property(
    fc.subarray(PEERS),
    fc.integer({ min: 1, max: 4 }),
    fc.tuple(relays, relays, relays),
    (healthy, majority, lists) => {
      const relaysOf = new Map(RELAYED.map((peer, index) => [peer, lists[index]!]))
      const sets = Array.from({ length: 2 ** PEERS.length }, (_, set) => PEERS.filter((_, index) => set & (1 << index)))
      const fatal = sets.filter((failed) => {
        const isUp = (peer: string) => !failed.includes(peer)
        return healthy.filter((peer) => isUp(peer) && (relaysOf.get(peer)?.some(isUp) ?? true)).length < majority
      })
      const fewest = Math.min(...fatal.map(({ length }) => length))
      expect(failuresTolerated(healthy, majority, relaysOf)).toBe(Math.max(0, fewest - 1))
    },
  )
  fc.assert(property, { seed: 1, numRuns: 500 })
})
