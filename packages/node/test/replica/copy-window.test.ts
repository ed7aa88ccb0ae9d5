import { expect, test } from 'vitest'
import { DEFAULT_TUNABLES } from '@rangewave/protocol'
import { World } from '@rangewave/sim'
import { CopyWindow } from '../../src/replica/copy-window.js'

/** Sends snapshots of these sizes at once over one link, three chunks ahead. */
async function copyOver(link: { bytesPerMs: number; roundTripMs: number }, sizes: number[]) {
  const world = new World(1)
  const window = new CopyWindow({ now: () => world.nowMs }, DEFAULT_TUNABLES)
  const queuedMs: number[] = []
  const ended: number[] = []
  let freeAtMs = 0

  async function copy(totalBytes: number, index: number) {
    const inFlight = []
    for (let leftBytes = totalBytes; leftBytes > 0;) {
      const { answered } = await window.pass({ id: String(index), totalBytes }, (bytesMax) => {
        const bytes = Math.min(bytesMax, leftBytes)
        leftBytes -= bytes
        freeAtMs = Math.max(freeAtMs, world.nowMs) + bytes / link.bytesPerMs
        queuedMs.push(freeAtMs - world.nowMs)
        return { bytes, answered: world.sleep(freeAtMs - world.nowMs + link.roundTripMs) }
      })
      if (inFlight.push(answered) === 3) await inFlight.shift()
    }
    await Promise.all(inFlight)
    ended.push(index)
  }

  await world.run(() => Promise.all(sizes.map(copy)))
  return { queuedMs, ended, bytesPerMs: sizes.reduce((a, b) => a + b) / world.nowMs }
}

test.each([60, 400])(
  'a link of %i bytes a ms stays busy, with a queue that heartbeats can bear',
  async (bytesPerMs) => {
    const copied = await copyOver({ bytesPerMs, roundTripMs: 10 }, [20e6])
    expect(copied.bytesPerMs).toBeGreaterThan(0.9 * bytesPerMs)
    expect(Math.max(...copied.queuedMs.slice(10))).toBeLessThan(1000)
  },
)

test('a wide and long link gets the whole window', async () => {
  const { bytesPerMs } = await copyOver({ bytesPerMs: 1e6, roundTripMs: 80 }, [50e6, 50e6])
  expect(bytesPerMs).toBeGreaterThan((0.7 * DEFAULT_TUNABLES.copyWindowBytes) / 80)
})

test('smaller snapshots end first', async () => {
  const { ended } = await copyOver({ bytesPerMs: 400, roundTripMs: 10 }, [4e6, 3e6, 2e6, 1e6])
  expect(ended).toEqual([3, 2, 1, 0])
})

test('on a very narrow link no snapshot begins with a burst that would cost the learners their places', async () => {
  const { queuedMs } = await copyOver({ bytesPerMs: 30, roundTripMs: 10 }, [6e5, 6e5, 6e5, 6e5])
  expect(Math.max(...queuedMs)).toBeLessThan(2500)
})

test('a snapshot that is no longer needed when its turn comes sends nothing, and holds up no other', async () => {
  const window = new CopyWindow({ now: () => 0 }, DEFAULT_TUNABLES)
  let answer!: () => void
  const answered = new Promise<void>((resolve) => (answer = resolve))
  await window.pass({ id: 'a', totalBytes: 1 }, () => ({ bytes: DEFAULT_TUNABLES.copyWindowBytes, answered }))
  const needless = window.pass({ id: 'b', totalBytes: 2 }, () => {
    throw new Error('not needed')
  })
  const next = window.pass({ id: 'c', totalBytes: 3 }, () => ({ bytes: 7, answered }))
  answer()
  await expect(needless).rejects.toThrow('not needed')
  expect((await next).bytes).toBe(7)
})
