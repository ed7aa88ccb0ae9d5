import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { numberReader, Subtotals, Totals } from '../src/index.js'

const finite = fc.double({ noNaN: true, noDefaultInfinity: true })

function totalsOf(...numbers: (number | undefined)[]) {
  const totals = new Totals()
  for (const number of numbers) totals.add(number)
  return totals
}

describe('totals', () => {
  test('a sum of two rounds as the processor does', () => {
    const near = fc.double({ min: -1e3, max: 1e3, noNaN: true })
    const number = fc.oneof(
      finite,
      near,
      fc.integer().map((n) => n / 7),
    )
    const rounds = fc.property(number, number, (a, b) => totalsOf(a, b).result().sum === a + b)
    fc.assert(rounds, { seed: 1, numRuns: 5000 })
  })

  test('are the same however the rows are grouped', () => {
    const grouped = fc.property(fc.array(fc.array(fc.option(finite, { nil: undefined }))), (groups) => {
      const merged = new Totals()
      for (const group of groups) merged.merge(Subtotals.decode(Subtotals.encode(totalsOf(...group).subtotals())))
      expect(merged.result()).toEqual(totalsOf(...groups.flat().reverse()).result())
    })
    fc.assert(grouped, { seed: 1 })
  })

  test('lose nothing on the way', () => {
    expect(totalsOf(1e100, 1, -1e100).result().sum).toBe(1)
    expect(totalsOf(2 ** 53, 1, Number.MIN_VALUE).result().sum).toBe(2 ** 53 + 2)
    expect(totalsOf(...Array(10).fill(0.1)).result()).toMatchObject({ sum: 1, mean: 0.1 })
    expect(totalsOf(1.5e308, 1.5e308).result()).toMatchObject({ sum: Infinity, mean: 1.5e308 })
  })

  test('of no numbers have no min, max or mean', () => {
    expect(totalsOf(undefined).result()).toEqual({ count: 0, skipped: 1, sum: 0, min: null, max: null, mean: null })
  })
})

describe('a numeric field', () => {
  const read = (field: string, value: string) => numberReader(field)(Buffer.from(value))

  test.each([
    ['-1.5e2', -150],
    ['0', 0],
    ['"37.98"', 37.98],
    ['" 007 "', 7],
    ['"+.5"', 0.5],
    ['"1E3"', 1000],
  ])('may be %s', (json, number) => expect(read('n', `{"n":${json}}`)).toBe(number))

  test.each(['""', '" "', '"1,5"', '"0x10"', '"Infinity"', '"3 kg"', '1e999', 'null', 'true', '[1]', '{}', '1,'])(
    'may not be %s',
    (json) => expect(read('n', `{"n":${json}}`)).toBeUndefined(),
  )

  test('is found by its own name first, then as a path', () => {
    expect(read('a.b', '{"a.b":1,"a":{"b":2}}')).toBe(1)
    expect(read('a.b', '{"a":{"b":2}}')).toBe(2)
    expect(read('a.1', '{"a":[5,6]}')).toBe(6)
    for (const field of ['a.length', 's.length', 's.0', 'constructor.length']) {
      expect(read(field, '{"a":[5,6],"s":"12"}')).toBeUndefined()
    }
    for (const value of ['', '7', 'null', 'plain text']) expect(read('n', value)).toBeUndefined()
  })
})
