import { expect, test } from 'vitest'
import { CopyPace } from '../../src/replica/copy-pace.js'

/** At the full pace a byte takes a millisecond. */
function paced() {
  const clock = { nowMs: 0, now: () => clock.nowMs }
  const pace = new CopyPace(clock, { copyBytesPerSecond: 1000, copyDelayMs: 50 })
  return {
    clock,
    answer(times: number, delayMs: number) {
      for (let time = 0; time < times; time++) pace.answered(delayMs)
    },
    /** How long a chunk of 100 bytes holds up the next. */
    gapMs(isUrgent = false) {
      const waitMs = pace.reserve(100, isUrgent)
      return pace.reserve(0, isUrgent) - waitMs
    },
  }
}

test('prompt chunks keep the full pace, and never pass it', () => {
  const { answer, gapMs } = paced()
  answer(1000, 50)
  expect([gapMs(), gapMs()]).toEqual([100, 100])
})

test('late chunks lower the pace as far as an eighth, and prompt ones bring it back', () => {
  const { answer, gapMs } = paced()
  answer(1, 51)
  expect(gapMs()).toBeCloseTo(800 / 7)
  answer(100, 51)
  expect(gapMs()).toBeCloseTo(800)
  answer(112, 0)
  expect(gapMs()).toBeCloseTo(100)
})

test('an urgent chunk does not give way', () => {
  const { answer, gapMs } = paced()
  answer(100, 1000)
  expect([gapMs(true), gapMs()]).toEqual([100, 800])
})

test('a copy after a pause starts at the full pace', () => {
  const { clock, answer, gapMs } = paced()
  answer(100, 1000)
  clock.nowMs = 3001
  expect(gapMs()).toBe(100)
})
