import { Readable } from 'node:stream'

const SYLLABLES = 'al an bel dor el fen gar ish ka lin mor nes or pol ra sten tor ul vik wen'.split(' ')
const COUNTRIES = 50
const PLACES_PER_COUNTRY = 1200

export const MADE_UP = { key: '{country}/{name}/{lat},{lng}', prefix: 'MA/' }

/** A CSV file of made-up places. */
export function madeUpPlaces(): Readable {
  const syllable = (): string => SYLLABLES[Math.floor(Math.random() * SYLLABLES.length)] ?? ''
  const degrees = (most: number): string => ((2 * Math.random() - 1) * most).toFixed(5)
  const place = (country: string): string => {
    const name = `${syllable()}${syllable()}${syllable()}`.replace(/^./, (letter) => letter.toUpperCase())
    return `${country},${name},${degrees(90)},${degrees(180)}\n`
  }
  const countries = Array.from({ length: COUNTRIES }, (_, index) =>
    String.fromCharCode(65 + (index >> 1), 65 + (index & 1)),
  )
  const rows = countries.map((country) => Array.from({ length: PLACES_PER_COUNTRY }, () => place(country)).join(''))
  return Readable.from(['country,name,lat,lng\n', ...rows].map((text) => Buffer.from(text)))
}
