import { describe, expect, test } from 'vitest'
import {
  applyCommand,
  type Command,
  CONDITION_FAILED,
  describe as describeRange,
  DONE,
  END,
  FORGOTTEN,
  freshState,
  MOVED,
  type Mutation,
  packMutations,
  type Pair,
  RangeContents,
  prefetch,
  REFUSED,
  rowValue,
  type Side,
  SPANS_RANGES,
  type Table,
} from '@rangewave/protocol'
import { contact } from './raft-group.js'

function memoryTable(): Table {
  const pairs = new Map<string, Uint8Array>()
  return {
    get: (key) => pairs.get(key),
    put: (key, value) => void pairs.set(key, value),
    delete: (key) => void pairs.delete(key),
    scan({ lo, hi }, reverse) {
      const found: Pair[] = [...pairs].filter(([key]) => key >= lo && key < hi).sort(([a], [b]) => (a < b ? -1 : 1))
      if (reverse) found.reverse()
      return { next: async (count) => found.splice(0, count), close: async () => {} }
    },
  }
}

function range(id: string, lo: string, hi: string) {
  return new RangeContents(memoryTable(), { ...freshState(id, contact(1)), lo, hi })
}

async function apply(to: RangeContents, command: Command) {
  return applyCommand(to, command, await prefetch(to, command))
}

function write(sequence: number, ...mutations: Mutation[]): Command {
  return { type: 'write', client: 'c', slot: 0, sequence, stampMs: 100 + sequence, mutations: packMutations(mutations) }
}

const put = (key: string, value = key, ifVersion?: number) => ({ key, value: Buffer.from(value), ifVersion })

async function open(source: RangeContents, target: RangeContents, side: Side, goal: string, id = 'h') {
  await apply(source, { type: 'begin', id, target: describeRange(target.state), side, goal, reason: 'nix' })
  const reserve = { id, side, source: describeRange(source.state), targetEpoch: target.state.epoch }
  return { result: await apply(target, { type: 'reserve', ...reserve }), reserve }
}

async function movePiece(source: RangeContents, target: RangeContents, bytesMax = 1, rowsMax = 100) {
  const { id, sequence } = source.state.outgoing!
  await apply(source, { type: 'release', id, sequence, bytesMax, rowsMax })
  const piece = source.readOutbox()!
  await apply(target, { type: 'adopt', ...piece })
  return piece
}

describe('writes', () => {
  test('counts are exact, and a version never repeats after a delete', async () => {
    const one = range('a', '', END)
    expect(await apply(one, write(1, put('k', 'four')))).toBe(1)
    expect(one.state).toMatchObject({ keys: 1, bytes: 5 })
    expect(await apply(one, write(2, { key: 'k', value: undefined }))).toBe(2)
    expect(await apply(one, write(3, { key: 'k', value: undefined }))).toBe(DONE)
    expect(one.state).toMatchObject({ keys: 0, bytes: 0 })
    expect(await apply(one, write(4, put('k', 'v', 1)))).toBe(CONDITION_FAILED)
    expect(await apply(one, write(5, put('k', 'v', 0)))).toBe(3)
  })

  test('a load gives the state that was saved last, in full or after routine commands', async () => {
    const one = range('a', '', END)
    const saves = [() => one.save(), () => one.saveCounters(), () => one.save()]
    for (const [index, save] of saves.entries()) {
      await apply(one, write(index + 1, put(`k${index}`)))
      one.state.applied++
      save()
      const loaded = await RangeContents.load(one.table)
      expect(loaded.state).toEqual(one.state)
      expect(loaded.retries.all()).toEqual(one.retries.all())
    }
  })

  test('a retry gets the first result, and a late duplicate changes nothing', async () => {
    const one = range('a', '', END)
    const first = write(1, put('k', 'first'))
    expect([await apply(one, first), await apply(one, first)]).toEqual([1, 1])
    await apply(one, write(2, put('k', 'second')))
    expect(await apply(one, first)).toBe(FORGOTTEN)
    expect(String(rowValue(one.rows.get('k')!))).toBe('second')
  })

  test('a retry whose record has expired is not applied again', async () => {
    const one = range('a', '', END)
    await apply(one, write(1, put('k')))
    await apply(one, { type: 'expire', throughMs: one.retries.expiryMs(Infinity, 10)! })
    expect(one.retries.all()).toEqual([])
    expect([await apply(one, write(1, put('k'))), await apply(one, write(2, put('k')))]).toEqual([FORGOTTEN, 2])
  })

  test('the owner of the first key decides, and holds to a refusal when its bounds grow', async () => {
    const [left, right] = [range('a', '', 'm'), range('b', 'm', END)]
    const spanning = write(1, put('a'), put('z'))
    expect([await apply(right, spanning), await apply(left, spanning)]).toEqual([MOVED, SPANS_RANGES])
    await open(right, left, 'left', END)
    await movePiece(right, left)
    expect([left.state.hi, await apply(left, spanning)]).toEqual([END, SPANS_RANGES])
  })
})

describe('handoffs', () => {
  async function pair() {
    const [source, target] = [range('a', '', 'm'), range('b', 'm', END)]
    await apply(source, write(1, put('a'), put('b'), put('c')))
    return { source, target }
  }

  test('the boundary walks a row at a time, with retry records, versions and epochs', async () => {
    const { source, target } = await pair()
    await apply(source, write(2, put('c', 'last')))
    await open(source, target, 'right', 'b')
    expect(await movePiece(source, target)).toMatchObject({ lo: 'c', hi: 'm', last: false })
    expect(target.state.epoch).toBeGreaterThan(source.state.epoch)
    expect(await apply(source, write(3, put('c')))).toBe(MOVED)
    expect(await apply(target, write(2, put('c', 'last')))).toBe(2)
    expect(await apply(target, write(3, put('c')))).toBe(3)
    expect(await movePiece(source, target)).toMatchObject({ lo: 'b', hi: 'c', last: true })
    expect(target.state).toMatchObject({ lo: 'b', keys: 2, incoming: undefined })
    expect(source.state).toMatchObject({ hi: 'b', keys: 1, moves: { nix: 1, keysMoved: 2 } })
  })

  test.each([
    ['every peer is upgraded', 1, 2],
    ['a replica may be of the first release', undefined, 0],
  ])("what a leave's piece counts as moved, when %s", async (_, clockMs, bytesMoved) => {
    const { source, target } = await pair()
    source.state.clockMs = clockMs
    await open(source, target, 'right', 'b')
    source.state.outgoing!.reason = 'leave'
    await movePiece(source, target)
    expect(source.state.moves).toEqual({ nix: 0, mig: 0, keysMoved: 0, bytesMoved })
  })

  test('a piece of small rows ends at its limit of rows', async () => {
    const { source, target } = await pair()
    await open(source, target, 'right', 'a')
    expect(await movePiece(source, target, 1000, 2)).toMatchObject({ lo: 'b', hi: 'm', last: false })
  })

  test('a piece is adopted once, and a close that has not seen it cannot forget it', async () => {
    const { source, target } = await pair()
    await open(source, target, 'right', 'a')
    const piece = await movePiece(source, target)
    expect(await apply(target, { type: 'adopt', ...piece })).toBe(REFUSED)
    expect(await apply(source, { type: 'close', id: 'h', sequence: 0 })).toBe(REFUSED)
    expect(source.readOutbox()).toEqual(piece)
  })

  test('a target refuses when it is busy, or when the bounds do not meet', async () => {
    const { source, target } = await pair()
    expect((await open(range('x', '', 'k'), target, 'right', 'b', 'far')).result).toBe(REFUSED)
    expect((await open(source, target, 'right', 'b')).result).toBe(DONE)
    expect((await open(range('y', '', 'm'), target, 'right', 'b', 'second')).result).toBe(REFUSED)
  })

  test('a late reservation cannot reopen a handoff, even once the bounds are back', async () => {
    const { source, target } = await pair()
    const { reserve } = await open(source, target, 'right', 'b')
    await movePiece(source, target, 1000)
    await apply(source, { type: 'close', id: 'h', sequence: 1 })
    await open(target, source, 'left', 'm', 'back')
    await movePiece(target, source, 1000)
    await apply(target, { type: 'close', id: 'back', sequence: 1 })
    expect([target.state.lo, await apply(target, { type: 'reserve', ...reserve })]).toEqual(['m', REFUSED])
  })

  test('a range that gives everything ends and passes on its counters; a new one that gets nothing ends too', async () => {
    const { source, target } = await pair()
    await open(source, target, 'right', '')
    await movePiece(source, target, 1000)
    await apply(source, { type: 'close', id: 'h', sequence: 1 })
    expect(source.state).toMatchObject({ ended: true, keys: 0, moves: { keysMoved: 0 } })
    expect(target.state).toMatchObject({ lo: '', keys: 3, moves: { keysMoved: 3 } })

    const fresh = range('c', '', '')
    expect((await open(target, fresh, 'right', 'b', 'split')).result).toBe(DONE)
    await apply(fresh, { type: 'unreserve', id: 'split' })
    expect(fresh.state.ended).toBe(true)
  })
})

test('the sentinel at the upper bound is no row', () => {
  const { rows } = range('a', '', 'm')
  rows.moveSentinel(END, 'm')
  expect(rows.get('m')).toBeUndefined()
})
