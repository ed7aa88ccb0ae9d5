import { colourOf } from './colour.js'
import { byId, element } from './dom.js'
import type { KeyAxis } from './key-axis.js'
import { type Column, IDLE_LOAD, type Sample } from './samples.js'
import { boundText, compact, peerName, plural, size, whole } from './text.js'

/** The rest of a bar's well is for its figure. */
const BAR_PERCENT_MAX = 84

/** Kept by range id, so that a moving boundary slides. */
const shown = new Map<
  string,
  { box: HTMLElement; update: (range: Column, loadMax: number, evenLoad: number) => void }
>()

/** The scale holds still up to this many even shares, so that a bar is seen to sink as its range cools. */
const SHARES_SHOWN = 3

export function drawStrip({ ranges, evenLoad }: Sample, axis: KeyAxis): void {
  const loadMax = Math.max(SHARES_SHOWN * Math.max(evenLoad, IDLE_LOAD), ...ranges.map(({ load }) => load))
  byId('even').hidden = evenLoad < IDLE_LOAD
  byId('even').style.bottom = `${(BAR_PERCENT_MAX * evenLoad) / loadMax}%`
  for (const [id, { box }] of shown) {
    if (ranges.some((range) => range.id === id)) continue
    box.remove()
    shown.delete(id)
  }
  for (const range of ranges) {
    const { box, update } = shown.get(range.id) ?? addRange(range.id)
    box.style.left = `${100 * axis(range.lo)}%`
    box.style.width = `${100 * (axis(range.hi) - axis(range.lo))}%`
    update(range, loadMax, evenLoad)
  }
}

function addRange(id: string): NonNullable<ReturnType<typeof shown.get>> {
  const [figure, bar] = [element('span', ''), element('div', 'bar')]
  const [bound, amount, owner] = [element('p', 'mono'), element('p', 'hint'), element('p', 'hint')]
  const box = element('div', '', element('div', 'well', figure, bar), bound, amount, owner)
  const update = (
    { lo, hi, keys, bytes, load, primary, state, moving, count }: Column,
    loadMax: number,
    evenLoad: number,
  ): void => {
    box.className = `range ${state}${moving ? ' moving' : ''}`
    box.title = [
      `from ${boundText(lo, 200)}`,
      `to ${hi === null ? '(end)' : boundText(hi, 200)}`,
      `${plural(keys, 'key')}, ${size(bytes)}, ${whole(load)} keys/s`,
      `${count > 1 ? plural(count, 'range') : `primary ${peerName(primary)}`}, ${state}${moving ? ', moving' : ''}`,
    ].join('\n')
    figure.textContent = whole(load)
    bar.style.height = `${(BAR_PERCENT_MAX * load) / loadMax}%`
    bar.style.backgroundColor = colourOf(load, evenLoad)
    bound.textContent = boundText(lo, 60)
    amount.textContent = `${compact(keys)} keys · ${size(bytes)}`
    owner.textContent = count > 1 ? plural(count, 'range') : primary === null ? 'no primary' : `on ${peerName(primary)}`
  }
  byId('strip').append(box)
  shown.set(id, { box, update })
  return { box, update }
}
