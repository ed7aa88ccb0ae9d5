import fc from 'fast-check'
import { expect, test } from 'vitest'
import { FrameBudget } from '../../src/libp2p/frame-budget.js'
import { FrameDecoder, FrameEncoder } from '../../src/libp2p/framing.js'
import { CHUNK_BYTES_MAX, PARTIAL_BYTES_MAX } from '../../src/libp2p/limits.js'

function decode(chunks: Buffer[], frameBytesMax: number) {
  const frames: Buffer[] = []
  const decoder = new FrameDecoder(frameBytesMax, (frame) => frames.push(frame))
  return { frames, faulty: chunks.some((chunk) => decoder.push(chunk) !== undefined) }
}

test('frames survive being packed into bounded chunks', () => {
  const size = fc.oneof(fc.nat(9), fc.integer({ min: CHUNK_BYTES_MAX - 20, max: CHUNK_BYTES_MAX + 4 }), fc.nat(600_000))
  const property = fc.property(fc.array(fc.tuple(size, fc.boolean()), { maxLength: 8 }), (steps) => {
    const encoder = new FrameEncoder()
    const chunks: Buffer[] = []
    const sent = steps.map(([bytes, take], index) => {
      const frame = Buffer.alloc(bytes, `${index}-frame`)
      encoder.push(frame)
      if (take) chunks.push(encoder.take())
      return frame
    })
    while (encoder.queuedBytes > 0) chunks.push(encoder.take())
    expect(chunks.filter((chunk) => chunk.length > CHUNK_BYTES_MAX)).toEqual([])
    const { frames } = decode(chunks, Infinity)
    expect(frames.map((frame, index) => frame.equals(sent[index]!))).toEqual(sent.map(() => true))
  })
  fc.assert(property, { seed: 1, numRuns: 300 })
})

test('any bytes, cut anywhere, give the frames and the fault that one plain pass gives', () => {
  const limit = 6
  const piece = fc.oneof(
    { weight: 9, arbitrary: fc.array(fc.nat(255), { maxLength: 7 }).map((body) => [0, 0, 0, body.length, ...body]) },
    fc.array(fc.constantFrom(0, 0, 1, 255), { maxLength: 5 }),
  )
  const property = fc.property(fc.array(piece), fc.array(fc.nat(60), { maxLength: 30 }), (pieces, cuts) => {
    const bytes = Buffer.from(pieces.flat())
    const expected = { frames: [] as Buffer[], faulty: false }
    for (let rest = bytes; rest.length >= 4;) {
      const length = rest.readUInt32BE()
      expected.faulty = length > limit
      if (expected.faulty || rest.length < 4 + length) break
      expected.frames.push(rest.subarray(4, 4 + length))
      rest = rest.subarray(4 + length)
    }
    const starts = [0, ...cuts.sort((a, b) => a - b)]
    const chunks = starts.map((start, index) => bytes.subarray(start, starts[index + 1]))
    expect(decode(chunks, limit)).toEqual(expected)
  })
  fc.assert(property, { seed: 1, numRuns: 3000 })
})

test('past the budget for unfinished frames, the channel that holds most goes', () => {
  const budget = new FrameBudget()
  const aborted: string[] = []
  const [small, large, done, last] = ['small', 'large', 'done', 'last'].map((name) => ({
    abort: () => aborted.push(name),
  }))
  budget.hold(done!, PARTIAL_BYTES_MAX)
  budget.hold(done!, 0)
  budget.hold(small!, 10)
  budget.hold(large!, PARTIAL_BYTES_MAX - 10)
  expect(aborted).toEqual([])
  budget.hold(last!, 1)
  budget.hold(last!, 1000)
  expect(aborted).toEqual(['large'])
})
