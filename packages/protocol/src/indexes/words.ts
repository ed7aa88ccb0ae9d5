/**
 * The words of a word index. They rest on Unicode's categories and normal forms alone, which do not change for a character
 * once it is assigned. A dictionary, as in `Intl.Segmenter`, differs between builds of Node.
 */
import { toKey } from '../base/keys.js'
import { fieldOf } from '../query/field.js'

/** A longer word is cut here, so a term may stand for several, and only the row tells which. */
const WORD_BYTES_MAX = 64

const ASCII = /^[\0-\x7f]*$/
/** Normalising would spell out ™ as part of the word before it, and two Arabic ligatures as whole phrases. */
const SYMBOLS = /[\p{So}\ufdfa\ufdfb]/gu
/** Normalising sorts a run of marks, in a time that grows with the square of its length. */
const SURPLUS_MARKS = /((?:\p{M}|\p{Cf}|[\uff9e\uff9f]){30})(?:\p{M}|\p{Cf}|[\uff9e\uff9f])+/gu
/** Accents, Hebrew's and Arabic's vowel points, and invisible characters. Other scripts' marks are part of their letters. */
const IGNORED =
  /[\u0300-\u036f]|[\u0591-\u05bd]|[\u05bf\u05c1\u05c2\u05c7]|[\u064b-\u065f]|\u0640|\u0670|\p{Variation_Selector}|(?!\u200b)\p{Cf}/gu
/** Letters that have no decomposition, and are typed as others. */
const LOOKALIKES: Record<string, string> = {
  æ: 'ae',
  ð: 'd',
  đ: 'd',
  ħ: 'h',
  ł: 'l',
  ø: 'o',
  œ: 'oe',
  ß: 'ss',
  ς: 'σ',
  þ: 'th',
}
const LOOKALIKE = new RegExp(`[${Object.keys(LOOKALIKES).join('')}]`, 'g')

const UNSPACED = ['Han', 'Hiragana', 'Katakana', 'Thai', 'Lao', 'Khmer', 'Myanmar'].map((name) => `\\p{scx=${name}}`)
const UNSPACED_LETTER = `(?=[\\p{L}\\p{M}\\p{Nl}])(?![\\p{Lm}&&\\p{scx=Latin}])[${UNSPACED.join('')}]`
const RUN = new RegExp(
  `((?:${UNSPACED_LETTER})+)|(?:(?!${UNSPACED_LETTER})[[\\p{L}\\p{M}\\p{N}]--[\\u02b0-\\u02ff]])+`,
  'gv',
)

/** Letters and digits with nothing between them. In a script without spaces it may be many words. */
export interface Run {
  text: string
  isUnspaced: boolean
}

/** In lower case, and without accents. */
export function runsOf(text: string): Run[] {
  if (ASCII.test(text))
    return (text.toLowerCase().match(/[a-z\d]+/g) ?? []).map((run) => ({ text: run, isUnspaced: false }))
  const plain = text
    .replace(SYMBOLS, ' ')
    .replace(SURPLUS_MARKS, '$1')
    .normalize('NFKD')
    .toUpperCase()
    .toLowerCase()
    .replace(IGNORED, '')
  const folded = plain.replace(LOOKALIKE, (letter) => LOOKALIKES[letter] ?? letter).normalize('NFC')
  return [...folded.matchAll(RUN)].map(([run, unspaced]) => ({ text: run, isUnspaced: unspaced !== undefined }))
}

/** Each two neighbouring characters, or the only one. */
export function pairsOf(text: string): string[] {
  const characters = [...text]
  return characters.length < 2 ? characters : characters.slice(1).map((second, at) => characters[at] + second)
}

/**
 * The words that a word index has for a text. Where a script has no spaces, they are each character and each pair.
 * @example tokenize('São Paulo, 東京') // ['sao', 'paulo', '東', '京', '東京']
 */
export function tokenize(text: string): string[] {
  return runsOf(text).flatMap(({ text: run, isUnspaced }) =>
    isUnspaced ? [...new Set([...run, ...pairsOf(run)])] : run,
  )
}

/** A field's text, or that of each element if it is an array. A number counts as its digits. */
export function textsOf(document: unknown, field: string): string[] {
  return [fieldOf(document, field)]
    .flat()
    .flatMap((value) => (typeof value === 'string' || typeof value === 'number' ? String(value) : []))
}

/** What the terms of all words that begin so begin with. */
export function wordTermStart(start: string): string {
  return toKey(start).slice(0, WORD_BYTES_MAX)
}

export function wordTerm(text: string): string {
  return wordTermStart(text) + '\x00'
}
