import { IDLE_LOAD } from './samples.js'

/** At no load, half an even share, an even share, and so on to thrice that. */
const STOPS = ['#16233a', '#1d5478', '#2a8fa8', '#a9c47c', '#edc252', '#f2913f', '#f04a3c']

export const RAMP = `linear-gradient(to right, ${STOPS.join(', ')})`

export function colourOf(load: number, evenLoad: number): string {
  const place = Math.min(STOPS.length - 1, (2 * load) / Math.max(evenLoad, IDLE_LOAD))
  const below = Math.min(Math.floor(place), STOPS.length - 2)
  const channel = (stop: number, at: number): number => parseInt(STOPS[stop]?.slice(at, at + 2) ?? '', 16)
  const mixed = [1, 3, 5].map(
    (at) => channel(below, at) + (place - below) * (channel(below + 1, at) - channel(below, at)),
  )
  return `rgb(${mixed.map(Math.round).join(' ')})`
}
