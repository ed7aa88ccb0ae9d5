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

const SPELLINGS = new Map<string, Decisive>([
  ...FOLDED,
  ...DECISIVE.flatMap((option) => SYNONYMS[option]?.split(' ').map((word) => [word, option] as const) ?? []),
])

/** The decisive option that a name stands for: in any case, with one typo, or by another store's word. */
export function meaningOf(name: string): Decisive | undefined {
  const folded = fold(name)
  return (
    SPELLINGS.get(folded) ??
    FOLDED.find(([option]) => option.length >= TYPO_LENGTH_MIN && isOneTypoFrom(option, folded))?.[1] ??
    (OTHER_CONDITION.test(folded) ? 'ifVersion' : undefined)
  )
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
