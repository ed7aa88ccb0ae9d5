/** The options that decide which rows a call reads or changes. Ignoring one gives a wrong result. */
export type Decisive = (typeof DECISIVE)[number]

const DECISIVE = ['ifVersion', 'ifAbsent', 'gt', 'gte', 'lt', 'lte', 'prefix', 'pageToken', 'limit', 'reverse'] as const

/** What other stores call these options, in the form that `fold` gives. */
const SYNONYMS: Partial<Record<Decisive, string>> = {
  ifVersion: 'version expectedversion expectversion prevversion etag cas',
  ifAbsent: 'absent notexists nx',
  gt: 'after startafter greaterthan',
  gte: 'start from begin since min lo lower ge gteq startkey startat fromkey minkey lowerbound',
  lt: 'end to before until stop hi upper endkey endbefore tokey rangeend upperbound lessthan',
  lte: 'max le lteq endat maxkey',
  prefix: 'prefixes keyprefix startswith beginswith',
  pageToken: 'nextpagetoken',
}

/** Such as `ifMatch` or `if_not_exists`, but not `ifName`. */
const OTHER_CONDITION =
  /^(only)?if(not?|none|un)?(absent|changed|empty|equal|exist|match|missing|modified|new|present|value|version)/

/** One typo in a shorter name makes too many other words. */
const TYPO_LENGTH_MIN = 5

const fold = (name: string): string => name.toLowerCase().replace(/[-_$ ]/g, '')

const FOLDED = DECISIVE.map((option) => [fold(option), option] as const)

const BY_SYNONYM = new Map<string, Decisive>(
  DECISIVE.flatMap((option) => SYNONYMS[option]?.split(' ').map((word) => [word, option] as const) ?? []),
)

const SPELLINGS = new Map<string, Decisive>([...FOLDED, ...BY_SYNONYM])

/** The decisive option that a name stands for: in any case, with one typo, or by another store's word. */
export function meaningOf(name: string): Decisive | undefined {
  const folded = fold(name)
  return (
    SPELLINGS.get(folded) ??
    FOLDED.find(([option]) => option.length >= TYPO_LENGTH_MIN && isOneTypoFrom(option, folded))?.[1] ??
    (OTHER_CONDITION.test(folded) ? 'ifVersion' : undefined)
  )
}

/**
 * Whether a name is another store's word for an option, but has a value that the option could not have. Programs use
 * such words for their own ends, as in `min: true` or `version: '1.4.2'`.
 */
export function isHomonym(name: string, value: unknown): boolean {
  const option = BY_SYNONYM.get(fold(name))
  if (option === undefined) return false
  if (option === 'ifAbsent') return value !== true
  if (option === 'ifVersion') return !isVersionLike(value)
  return !(isKeyLike(value) || (option === 'prefix' && Array.isArray(value)))
}

/** The one of `options` that a name differs from only in case, or by one typo. */
export function nearestOf(name: string, options: Iterable<string>): string | undefined {
  const folded = fold(name)
  return [...options].find(
    (option) => fold(option) === folded || (option.length >= TYPO_LENGTH_MIN && isOneTypoFrom(fold(option), folded)),
  )
}

/** An ETag has its digits in quotes. */
function isVersionLike(value: unknown): boolean {
  return typeof value === 'string' ? /^"?\d+"?$/.test(value) : Number.isInteger(value) || typeof value === 'bigint'
}

function isKeyLike(value: unknown): boolean {
  return ['string', 'number', 'bigint'].includes(typeof value) || ArrayBuffer.isView(value)
}

/** A typo adds, drops or changes a letter, or swaps two neighbours. */
function isOneTypoFrom(word: string, typed: string): boolean {
  if (Math.abs(word.length - typed.length) > 1) return false
  let at = 0
  while (at < word.length && word[at] === typed[at]) at++
  const restsMatch = (inWord: number, inTyped: number): boolean => word.slice(at + inWord) === typed.slice(at + inTyped)
  const swapped = word[at] === typed[at + 1] && word[at + 1] === typed[at]
  return restsMatch(0, 1) || restsMatch(1, 0) || restsMatch(1, 1) || (swapped && restsMatch(2, 2))
}
