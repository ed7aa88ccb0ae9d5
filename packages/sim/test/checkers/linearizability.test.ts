import { existsSync, readFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { checkLinearizable, registerModel, seededRandom } from '@rangewave/sim'
import { someOrderFits } from './brute-force.js'

const read = (value, start, end) => ({ action: { type: 'read', value }, start, end })
const write = (value, start, end) => ({ action: { type: 'write', value }, start, end })
const cas = (from, to, swapped, start, end) => ({ action: { type: 'cas', from, to, swapped }, start, end })
const verdict = (operations) => checkLinearizable(registerModel, operations).verdict

describe('the register', () => {
  test.each([
    ['nothing', []],
    ['a read of either side of a write under way', [write(1, 0, 9), read(null, 1, 2), read(1, 3, 4)]],
    ['an unknown write that never happens', [write(1, 0, Infinity), read(null, 1, 2)]],
    ['an unknown write that happens late', [write(1, 0, Infinity), write(2, 1, 2), read(2, 3, 4), read(1, 5, 6)]],
    [
      'a chain of unknown swaps',
      [cas(2, 3, true, 0, Infinity), cas(1, 2, true, 1, Infinity), write(1, 2, 3), read(3, 4, 5)],
    ],
    ['a swap that finds another value', [write(1, 0, 1), cas(2, 3, false, 2, 3), read(1, 4, 5)]],
  ])('allows %s', (_, operations) => expect(verdict(operations)).toBe('linearizable'))

  test.each([
    ['a stale read', [write(1, 0, 1), read(null, 2, 3)]],
    ['a value that goes back', [write(1, 0, 9), read(1, 1, 2), read(null, 3, 4)]],
    ['an unknown write seen before its start', [read(1, 0, 1), write(1, 2, Infinity)]],
    ['an unknown write that happens twice', [write(1, 0, Infinity), read(1, 1, 2), write(2, 3, 4), read(1, 5, 6)]],
    ['two swaps from one value', [write(1, 0, 1), cas(1, 2, true, 2, 5), cas(1, 3, true, 3, 4)]],
    ['a swap that fails for no reason', [write(1, 0, 1), cas(1, 2, false, 2, 3)]],
  ])('refuses %s', (_, operations) => expect(verdict(operations)).toBe('violation'))

  test('agrees with brute force on small random histories', () => {
    const random = seededRandom(1)
    const below = (count) => Math.floor(random() * count)
    const counts = { linearizable: 0, violation: 0 }
    for (let round = 0; round < 5000; round++) {
      const operations = Array.from({ length: 2 + below(6) }, () => {
        const start = below(12)
        const end = random() < 0.3 ? Infinity : start + below(5)
        const kind = below(3)
        if (kind === 2) return cas(below(3), below(3), random() < 0.6, start, end)
        return (kind === 0 ? read : write)(below(3), start, end)
      })
      const fits = someOrderFits(operations, null, (state, { action }) => registerModel.step(state, action))
      const found = verdict(operations)
      expect(found, JSON.stringify(operations)).toBe(fits ? 'linearizable' : 'violation')
      counts[found]++
    }
    expect(Math.min(counts.linearizable, counts.violation)).toBeGreaterThan(1000)
  })

  test('explains a fault at the end of 50,000 operations in a few lines', () => {
    const operations = Array.from({ length: 50_000 }, (_, index) => write(index, 2 * index, 2 * index + 1))
    const result = checkLinearizable(registerModel, [...operations, read(7, 100_000, 100_001)])
    expect(result).toEqual({
      verdict: 'violation',
      explanation: expect.stringMatching(/^no order explains {"type":"read","value":7}.*(\n.*){4}\n +in state +49999$/),
    })
  })
})

const folder = new URL('../../../../../shared/histories/', import.meta.url)
const lines = (file) => readFileSync(new URL(file, folder), 'utf8').trim().split('\n')

function readJepsenLog(file) {
  const operations = []
  const underWay = new Map()
  for (const [time, line] of lines(file).entries()) {
    const [, process, event, type, argument] = /(\d+)\s+:(\w+)\s+:(\w+)\s+(.*)/.exec(line)
    const [first = null, second] = (argument.match(/\d+/g) ?? []).map(Number)
    if (event === 'invoke') {
      const operation =
        type === 'cas' ? cas(first, second, true, time, Infinity) : { read, write }[type](first, time, Infinity)
      underWay.set(process, operation)
      operations.push(operation)
    } else if (event === 'ok' || (event === 'fail' && type === 'cas')) {
      const operation = underWay.get(process)
      operation.end = time
      if (type === 'read') operation.action.value = first
      if (type === 'cas') operation.action.swapped = event === 'ok'
    }
  }
  return operations
}

// The logs are those of Anish Athalye's Porcupine, and are not part of this repository.
test.skipIf(!existsSync(folder))("gives the known verdicts on Jepsen's 102 etcd histories", () => {
  const known = lines('verdicts.tsv')
    .slice(1)
    .map((line) => line.split('\t'))
  expect(known).toHaveLength(102)
  expect(known.map(([file]) => [file, verdict(readJepsenLog(file))])).toEqual(
    known.map(([file, linearizable]) => [file, linearizable === 'true' ? 'linearizable' : 'violation']),
  )
})
