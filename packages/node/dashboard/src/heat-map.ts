import { colourOf } from './colour.js'
import { byId, element } from './dom.js'
import type { KeyAxis } from './key-axis.js'
import { type Sample, WINDOW_MS } from './samples.js'

/** A page that has just been opened shows this much, and then more as it learns more. */
const SPAN_MIN_MS = 30_000

/** A sample says little about what came longer before it, as when the tab was hidden. */
const ROW_MAX_MS = 5000

export function drawHeatMap(samples: readonly Sample[], { atMs: nowMs }: Sample, axis: KeyAxis): void {
  const spanMs = Math.min(WINDOW_MS, Math.max(SPAN_MIN_MS, nowMs - (samples[0]?.atMs ?? nowMs)))
  const labels = ['now', ...[1, 2, 3].map((third) => `${Math.round((third * spanMs) / 3000)} s ago`)]
  byId('times').replaceChildren(...labels.map((label) => element('span', '', label)))

  const canvas = byId<HTMLCanvasElement>('heat')
  const width = (canvas.width = canvas.clientWidth * devicePixelRatio)
  const height = (canvas.height = canvas.clientHeight * devicePixelRatio)
  const pen = canvas.getContext('2d')
  if (!pen) return
  const yOf = (atMs: number): number => Math.round((height * (nowMs - atMs)) / spanMs)
  for (const [index, { atMs, ranges, evenLoad }] of samples.entries()) {
    const top = yOf(atMs)
    const bottom = yOf(Math.max(samples[index - 1]?.atMs ?? atMs - 1000, atMs - ROW_MAX_MS))
    for (const { lo, hi, load } of ranges) {
      const left = Math.round(width * axis(lo))
      const right = Math.round(width * axis(hi) - 2 * devicePixelRatio)
      pen.fillStyle = colourOf(load, evenLoad)
      pen.fillRect(left, top, Math.max(1, right - left), bottom - top)
    }
  }
}
