import { describe, expect, test } from 'vitest'
import { EVERYTHING, pick, RangewaveError } from '@rangewave/protocol'
import { checkHistory, History, seededRandom } from '@rangewave/sim'
import { someOrderFits } from './brute-force.js'
import { randomHistory } from './random-history.js'

const put = (value, version, more = {}) => ({ type: 'put', key: 'k', value, version, condition: {}, ...more })
const del = (more = {}) => ({ type: 'del', key: 'k', condition: {}, ...more })
const get = (value?, version?, more = {}) => ({ type: 'get', key: 'k', value, version, ...more })
const scan = (keys, more = {}) => {
  const rows = [...keys].map((key) => ({ key, value: key }))
  return { type: 'scan', span: EVERYTHING, reverse: false, rows, ...more }
}
const unknown = { outcome: 'unknown' }
const failed = { outcome: 'failed' }
const stale = { stale: true }
const when = (condition) => ({ condition })
const refused = (condition) => ({ condition, outcome: 'conditionFailed' })

/** Each call follows the one before, unless it lasts through the next `overlaps` calls. */
function check(calls) {
  const moment = (order) => ({ order, atMs: 0 })
  const timed = calls.map(({ overlaps = 0, ...call }, index) => {
    return { outcome: 'ok', start: moment(10 * index), end: moment(10 * (index + overlaps) + 5), ...call }
  })
  return checkHistory({ calls: timed })
}

describe('a key', () => {
  test.each([
    ['a life of puts and deletes', [get(), put('a', 1), get('a', 1), del(), get(), del(), put('b', 5), get('b')]],
    [
      'conditions that hold',
      [put('a', 1, when({ ifAbsent: true })), put('b', 2, when({ ifVersion: 1 })), del(when({ ifVersion: 2 }))],
    ],
    [
      'conditions that fail',
      [del(refused({ ifVersion: 1 })), put('a', 1), put('b', undefined, refused({ ifAbsent: true }))],
    ],
    ['overlapping puts in version order', [put('a', 2, { overlaps: 1 }), put('b', 1), get('a', 2)]],
    ['an unknown put that lands late', [put('a', undefined, unknown), put('b', 1), get('b'), get('a', 2)]],
    ['an unknown delete', [put('a', 1), del(unknown), get('a'), get()]],
    [
      'an unread put that fails a condition',
      [put('a', 1), put('b', undefined, unknown), del(refused({ ifVersion: 1 }))],
    ],
    ['a guess at an unread version', [put('a', 1), put('b', undefined, unknown), put('c', 3, when({ ifVersion: 2 }))]],
    ['a read that failed', [put('a', 1), get(undefined, undefined, failed)]],
    ['stale reads', [put('a', 1), put('b', 2), get('a', 1, stale), get(undefined, undefined, stale)]],
    ['a stale read of an unknown put', [put('a', undefined, unknown), get('a', 1, stale)]],
  ])('allows %s', (_, calls) => expect(check(calls)).toEqual([]))

  test.each([
    ['a lost put', [put('a', 1), get()], 'no order explains absent from get'],
    ['an old value', [put('a', 1), put('b', 2), get('a')], 'no order explains "a" from get'],
    ['a value back from a delete', [put('a', 1), del(), get('a')], 'no order explains "a"'],
    ['a falling version', [put('a', 2), put('b', 1)], 'no order explains put'],
    ['a version repeated after a delete', [put('a', 1), del(), put('b', 1)], 'no order explains put "b" v1'],
    ['a read with the wrong version', [put('a', 1), get('a', 2)], 'should be v1'],
    ['two versions of an unknown put', [put('a', undefined, unknown), get('a', 1), get('a', 2)], 'should be v1'],
    ['an unknown put with a low version', [put('a', 5), put('b', undefined, unknown), get('b', 4)], 'no order'],
    ['a put applied twice', [put('a', undefined, unknown), get('a'), put('b', 5), get('a')], 'no order'],
    ['a delete applied twice', [del(unknown), put('a', 1), get(), put('b', 2), get()], 'no order'],
    ['a wrong ifVersion', [put('a', 1), put('b', 2), put('c', 3, when({ ifVersion: 1 }))], 'no order'],
    ['ifVersion on a deleted key', [put('a', 1), del(), put('b', 2, when({ ifVersion: 1 }))], 'no order'],
    ['a wrong ifAbsent', [put('a', 1), put('b', 2, when({ ifAbsent: true }))], 'no order'],
    ['a condition failed for no reason', [put('a', 1), del(refused({ ifVersion: 1 }))], 'no order explains del if v1'],
    ['the value of a failed put', [put('a', undefined, failed), get('a')], 'did not happen'],
    ['the value of a refused put', [put('a', undefined, refused({ ifVersion: 1 })), get('a')], 'did not happen'],
    ['the effect of a failed delete', [put('a', 1), del(failed), get()], 'no order'],
    ['a value from nowhere', [get('a')], 'nobody wrote "a"'],
    ['a stale read from nowhere', [get('a', 1, stale)], 'nobody wrote "a"'],
    ['a stale read of the future', [get('a', 1, stale), put('a', 1)], 'came before'],
    ['a stale read of a failed put', [put('a', undefined, failed), get('a', 1, stale)], 'did not happen'],
    ['a workload that repeats a value', [put('a', 1), put('a', 2)], 'must be unique'],
  ])('refuses %s', (_, calls, text) => expect(check(calls)).toEqual([expect.stringContaining(text)]))

  test('passes 5,000 calls with a tenth unknown, and finds one old value near their end', async () => {
    const history = await randomHistory({ seed: 1, clients: 10, callsEach: 500, lossChance: 0.1 })
    expect(checkHistory(history)).toEqual([])
    const reads = history.calls.filter((call) => call.type === 'get' && call.version !== undefined)
    const { value, version } = reads.at(-60)
    Object.assign(reads.at(-1), { value, version })
    expect(checkHistory(history)).toEqual([expect.stringContaining(`no order explains "${value}" v${version}`)])
  })

  test('agrees with brute force on small histories with one result changed', async () => {
    const random = seededRandom(2)
    let violations = 0
    for (let seed = 0; seed < 2000; seed++) {
      const { calls } = await randomHistory({ seed, clients: 2, callsEach: 4, lossChance: 0.25 })
      expect(checkHistory({ calls }), `seed ${seed}`).toEqual([])
      const [call, other] = [pick(random, calls), pick(random, calls)]
      if (call.type === 'get') Object.assign(call, { value: other.value, version: other.version })
      else if (call.version !== undefined && random() < 0.5) call.version = other.version
      else call.outcome = pick(random, ['ok', 'conditionFailed', 'failed', 'unknown'])
      const passes = checkHistory({ calls }).length === 0
      expect(passes, `seed ${seed}`).toBe(fitsByBruteForce(calls))
      if (!passes) violations++
    }
    expect(violations).toBeGreaterThan(400)
  })
})

/** Shares nothing with the checker's model: it tries each version that an unknown put could have had. */
function fitsByBruteForce(calls) {
  const named = [...new Set(calls.flatMap((call) => [call.version, call.condition?.ifVersion]))].filter(Boolean)
  const operations = calls
    .filter(({ type, outcome }) => outcome !== 'failed' && (type !== 'get' || outcome === 'ok'))
    .map((call) => ({ call, start: call.start.order, end: call.outcome === 'unknown' ? Infinity : call.end.order }))
  const successors = (state, { type, outcome, value, version, condition }) => {
    const exists = state.value !== undefined
    if (type === 'get')
      return value === state.value && (!exists || !version || version === state.version) ? [state] : []
    const { ifAbsent, ifVersion } = condition
    const holds = !(ifAbsent && exists) && (!ifVersion || (exists && ifVersion === state.version))
    if (outcome === 'conditionFailed') return holds ? [] : [state]
    if (!holds) return []
    if (type === 'del') return [{ version: state.version }]
    const versions = version ? [version] : [state.version + 1, ...named]
    return versions.filter((next) => next > state.version).map((next) => ({ value, version: next }))
  }
  return someOrderFits(operations, [{ version: 0 }], (states, { call }) => {
    const next = states.flatMap((state) => successors(state, call))
    return next.length > 0 ? next : undefined
  })
}

describe('a scan over a, b and c', () => {
  const stored = [...'abc'].map((key) => put(key, 1, { key }))
  const reverse = true

  test.each([
    ['every key', [scan('abc'), scan('cba', { reverse })]],
    ['bounds', [scan('b', { span: { lo: 'b', hi: 'c' } })]],
    ['a limit', [scan('ab', { limit: 2 }), scan('c', { limit: 1, reverse }), scan('', { limit: 0 })]],
    ['an early failure', [scan('a', failed), scan('', failed), scan('cb', { reverse, ...unknown })]],
    ['rows that are no snapshot', [scan('bcd', { overlaps: 2 }), put('d', 1, { key: 'd' }), del({ key: 'a' })]],
    [
      'a key deleted and put back meanwhile',
      [scan('ac', { overlaps: 2 }), del({ key: 'b' }), put('x', 2, { key: 'b' })],
    ],
  ])('allows %s', (_, calls) => expect(check([...stored, ...calls])).toEqual([]))

  test.each([
    ['a missing key', [scan('ac')], 'key "b": no order explains absent from scan'],
    ['an early end', [scan('ab', { limit: 3 })], 'key "c"'],
    ['a gap before the limit', [scan('ca', { limit: 2, reverse })], 'key "b"'],
    ['a gap before a failure', [scan('b', failed)], 'key "a"'],
    ['a key missed while overwritten', [scan('ac', { overlaps: 1 }), put('x', 2, { key: 'b' })], 'key "b"'],
    ['a doubled key', [scan('abbc')], '"b" comes twice'],
    ['the wrong order', [scan('acb')], '"b" is out of order'],
    ['the wrong direction', [scan('abc', { reverse })], '"b" is out of order'],
    ['a row at the upper bound', [scan('abc', { span: { lo: 'a', hi: 'c' } })], '"c" is out of bounds'],
    ['too many rows', [scan('abc', { limit: 2 })], 'over the limit'],
    ['a deleted row', [del({ key: 'b' }), scan('abc')], 'key "b"'],
    ['an old row', [put('x', 2, { key: 'b' }), scan('abc')], 'key "b"'],
    ['a row that nobody wrote', [scan('abcd')], 'nobody wrote "d"'],
  ])('refuses %s', (_, calls, text) => expect(check([...stored, ...calls])).toEqual([expect.stringContaining(text)]))
})

describe('the recorder', () => {
  test('keeps the order of calls at one instant', async () => {
    const history = new History(() => 0)
    await history.put('k', 'a', async () => ({ version: 1 }))
    await history.get('k', async () => undefined)
    expect(checkHistory(history)).toHaveLength(1)
  })

  test.each([
    ['CONDITION_FAILED', 'conditionFailed'],
    ['UNAVAILABLE', 'failed'],
    ['OUTCOME_UNKNOWN', 'unknown'],
    ['ABORTED', 'unknown'],
  ])('records %s as %s', async (code, outcome) => {
    const call = await new History(Date.now).del('k', () => Promise.reject(new RangewaveError(code, 'no')))
    expect(call.outcome).toBe(outcome)
  })

  test('lets a bug through', async () => {
    await expect(new History(Date.now).del('k', () => Promise.reject(new Error('bug')))).rejects.toThrow('bug')
  })

  test('counts a put under way as unknown, and orders rows by their bytes', async () => {
    const history = new History(Date.now)
    const keys = ['\uffff', '😀']
    for (const key of keys) void history.put(key, key, () => new Promise(() => {}))
    const { rows, outcome } = await history.scan(async function* () {
      for (const key of keys) yield { key, value: key }
      throw new RangewaveError('UNAVAILABLE', 'no')
    })
    expect([rows.length, outcome, checkHistory(history)]).toEqual([2, 'failed', []])
  })
})
