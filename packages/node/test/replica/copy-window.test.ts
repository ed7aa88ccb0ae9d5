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
    let [sent, arrived] = [0, 0]
    while (sent < totalBytes) {
      const [offset, bytes] = [sent, Math.min(window.chunkBytes, totalBytes - sent)]
      const send = () => {
        expect(offset).toBe(arrived)
        arrived += bytes
        freeAtMs = Math.max(freeAtMs, world.nowMs) + bytes / link.bytesPerMs
        queuedMs.push(freeAtMs - world.nowMs)
        return world.sleep(freeAtMs - world.nowMs + link.roundTripMs)
      }
      sent += bytes
      if (inFlight.push(window.pass({ id: String(index), totalBytes }, bytes, send)) === 3) await inFlight.shift()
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
