import { expect, test } from 'vitest'
import { CHUNK_BYTES_MAX, CHUNK_ITEMS_MAX, chunksOf } from '../../src/datastore/chunks.js'

const same = (item: number) => item

async function sizesOf(chunks: AsyncIterable<number[]>): Promise<number[]> {
  const sizes: number[] = []
  for await (const chunk of chunks) sizes.push(chunk.length)
  return sizes
}

test('a chunk is bounded in items and in bytes', async () => {
  expect(await sizesOf(chunksOf([], same))).toEqual([])
  expect(await sizesOf(chunksOf(Array(CHUNK_ITEMS_MAX + 1).fill(0), same))).toEqual([CHUNK_ITEMS_MAX, 1])
  expect(await sizesOf(chunksOf(Array(5).fill(CHUNK_BYTES_MAX / 2), same, same))).toEqual([2, 2, 1])
})

test('a source that waits for results gets them, and one that never goes on can be left', async () => {
  let resume = () => {}
  async function* source() {
    for (const item of [1, 2]) {
      yield item
      await new Promise<void>((resolve) => (resume = resolve))
    }
  }
  const chunks = chunksOf(source(), same)
  expect((await chunks.next()).value).toEqual([1])
  resume()
  expect((await chunks.next()).value).toEqual([2])
  await chunks.return()
})

test("the items before a source's failure come first", async () => {
  function* source() {
    yield* [1, 2]
    throw new Error('broken')
  }
  const chunks = chunksOf(source(), same)
  expect((await chunks.next()).value).toEqual([1, 2])
  await expect(chunks.next()).rejects.toThrow('broken')
})

test('leaving early closes the source', async () => {
  let isClosed = false
  function* source() {
    try {
      for (;;) yield 0
    } finally {
      isClosed = true
    }
  }
  const chunks = chunksOf(source(), same)
  await chunks.next()
  await chunks.return()
  expect(isClosed).toBe(true)
})
