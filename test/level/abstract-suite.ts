import { once } from 'node:events'
import { createRequire } from 'node:module'
import tape from 'tape'
import { RangewaveLevel } from '../../src/level.js'

const suite = createRequire(import.meta.url)('abstract-level/test') as (options: object) => void

/** The suite runs twice, the second time inside a sublevel with this prefix. */
const SUBLEVEL = '!test!'
const CUT_PREFIX = 'cut/'

/** The suite's keys are mostly `00` to `99`, single letters, `foo…` and `one` to `three`. */
export const CUTS = ['50', 'b'].map((key) => CUT_PREFIX + SUBLEVEL + key)

/** Starts empty though its prefix was used before, and notes which ranges it writes to. */
class SuiteLevel extends RangewaveLevel {
  readonly rangesWritten = new Set<number>()
  #used = false

  constructor(
    peers: string[],
    readonly place: string,
    options: object,
  ) {
    super({ ...options, peers, prefix: place })
  }

  protected override async _open() {
    await super._open()
    if (!this.#used) await this._clear({ reverse: false, limit: -1 })
    this.#used = true
  }

  protected override _put(key: Buffer, value: Buffer) {
    this.#note(key)
    return super._put(key, value)
  }

  protected override _batch(operations: Parameters<RangewaveLevel['_batch']>[0]) {
    for (const { key } of operations) this.#note(key)
    return super._batch(operations)
  }

  #note(key: Buffer) {
    this.rangesWritten.add(CUTS.filter((cut) => cut <= this.place + key.toString('latin1')).length)
  }
}

/**
 * Runs the suite on a cluster that is cut at `CUTS`. Each test's first database gets the place where the boundaries lie,
 * unless a setup has left one there for the tests that follow it.
 */
export async function runAbstractSuite(peers: string[]) {
  const harness = tape.createHarness()
  const databases: SuiteLevel[] = []
  const failures: object[] = []
  const passes: SuiteLevel[][] = []
  let assertions = 0
  let firstName: string | undefined
  let current = ''
  let taken = true
  let reserved = false

  function test(name: string, body: tape.TestCase) {
    firstName ??= name
    harness(name, (t) => {
      if (name === firstName) passes.push([])
      current = name
      taken = false
      if (/tear ?down/i.test(name)) reserved = false
      return body(t)
    })
  }

  function factory(options: object) {
    const cut = !taken && !reserved
    const place = cut ? CUT_PREFIX + (passes.length === 1 ? SUBLEVEL : '') : `other/${databases.length}/`
    taken = true
    reserved ||= cut && /set ?up/i.test(current)
    const db = new SuiteLevel(peers, place, options)
    databases.push(db)
    passes.at(-1)?.push(db)
    return db
  }

  const results = harness.createStream({ objectMode: true })
  results.on('data', ({ type, name, ok, actual, expected, error }) => {
    if (type !== 'assert') return
    assertions++
    if (!ok) failures.push({ test: current, name, actual, expected, error })
  })
  suite({ test, factory })
  await once(results, 'end')
  // One test leaves its database unable to close, on purpose.
  await Promise.allSettled(databases.map((db) => db.close()))
  const tally = passes.map((made) => ({
    databases: made.length,
    atBoundaries: made.filter(({ place }) => place.startsWith(CUT_PREFIX)).length,
    acrossRanges: made.filter(({ rangesWritten }) => rangesWritten.size > 1).length,
  }))
  return { assertions, failures, passes: tally }
}
