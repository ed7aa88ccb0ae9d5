import fc from 'fast-check'
import { expect, test } from 'vitest'
import type { Pair } from '@rangewave/protocol'
import { RowIterator } from '../src/query/row-iterator.js'

async function* pagesOf(pages: string[][]) {
  for (const keys of pages) {
    if (keys.includes('lost')) throw new Error('a page failed')
    yield await Promise.resolve(keys.map((key): Pair => [key, Buffer.of()]))
  }
}

function decode([key]: Pair) {
  if (key === 'bad') throw new Error('a row failed')
  return key
}

async function* plainly(pages: string[][]) {
  for await (const page of pagesOf(pages)) for (const row of page) yield decode(row)
}

test('any calls, awaited or not, give what a generator would', async () => {
  const pages = fc.array(fc.array(fc.constantFrom(...'abcdefgh', 'bad', 'lost'), { maxLength: 3 }), { maxLength: 4 })
  const calls = fc.array(fc.tuple(fc.constantFrom(...Array(8).fill('next'), 'return', 'throw'), fc.boolean()))
  const property = fc.asyncProperty(pages, calls, async (given, script) => {
    const run = async (rows: AsyncGenerator<string, void, undefined>) => {
      const results = []
      for (const [name, waits] of script) {
        const call = name === 'throw' ? rows.throw(new Error('thrown')) : name === 'next' ? rows.next() : rows.return()
        results.push(call.catch(String))
        if (waits) await results.at(-1)
      }
      return Promise.all(results)
    }
    expect(await run(new RowIterator(pagesOf(given), decode, undefined))).toEqual(await run(plainly(given)))
  })
  await fc.assert(property, { seed: 1, numRuns: 500 })
})
