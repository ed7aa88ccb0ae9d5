/**
 * Checks the names in an object of options. A name that the call does not take is refused if ignoring it would give a
 * wrong result, which is so for a condition and for a misspelt bound. Any other only draws a warning, since programs
 * share one object between calls, or keep fields of their own in it.
 */
import { escapeControlsInJson, invalid } from '@rangewave/protocol'
import { type Decisive, isHomonym, meaningOf, nearestOf } from './misspellings.js'

/** The names that one call takes. */
export interface OptionNames {
  /** What messages call the place, such as `put` or `a row of putMany`. */
  place: string
  taken: ReadonlySet<string>
  /** The object may be an entry or a program's settings, so its `version` need not be meant as a condition. */
  isRecord?: boolean
  /** The call stores values, so `overwrite: false` is meant as a condition. */
  stores?: boolean
  /** Whether a harmless name is refused too, or passes without a warning. */
  others?: 'refuse' | 'allow'
  /** What to write in place of a condition, if the place takes none. */
  instead?: string
}

/** The `Symbol.toStringTag` of a snapshot. */
export const SNAPSHOT_TAG = 'RangewaveSnapshot'

const WARNED_NAMES_MAX = 100
const SHOWN_CHARS_MAX = 40

const CONDITIONS = ['ifVersion', 'ifAbsent']
/** The options of a group do one job, so a misspelling may stand for any of them. */
const GROUPS = [CONDITIONS, ['gt', 'gte'], ['lt', 'lte']]

/** The words for a condition that are also common fields of a record. */
const RECORD_FIELDS = ['version', 'etag', 'cas', 'absent']

const warned = new Set<string>()

/** `names` lists every option of `Options`, so one that is added to the type alone does not compile. */
export function optionNames<Options>(
  place: string,
  names: Record<keyof Options, true>,
  rules: Omit<OptionNames, 'place' | 'taken'> = {},
): OptionNames {
  return { place, taken: new Set(Object.keys(names)), ...rules }
}

/** A prefix or a list that is given in place of the options would otherwise stand for the whole store. */
export function checkOptions(options: unknown, names: OptionNames): void {
  if (!holdsNames(options)) {
    const example = names.taken.has('prefix') ? ", as in { prefix: 'a/' }" : ''
    throw invalid(`the options of ${names.place} go in an object, each under its name${example}`)
  }
  checkNames(options, names)
}

/** For an argument that the call does not take. Anything but options passes, such as the index that `map` adds. */
export function checkStrayOptions(argument: unknown, names: OptionNames): void {
  if (holdsNames(argument)) checkNames(argument, names)
}

export function checkNames(options: object, names: OptionNames): void {
  for (const name in options) if (!names.taken.has(name)) checkUnknown(options as Record<string, unknown>, name, names)
}

function holdsNames(options: unknown): options is object {
  if (typeof options !== 'object' || options === null) return false
  return !(Symbol.iterator in options || options instanceof Promise || options instanceof RegExp)
}

function checkUnknown(options: Record<string, unknown>, name: string, names: OptionNames): void {
  const { place, taken, others } = names
  const value = options[name]
  if (Object.prototype.toString.call(value) === `[object ${SNAPSHOT_TAG}]`)
    throw invalid(`${place} takes no snapshot; read through the snapshot itself, as in snapshot.get(key)`)
  const forbidsOverwrite = names.stores === true && value === false && name.toLowerCase() === 'overwrite'
  const meant = forbidsOverwrite ? 'ifAbsent' : meaningOf(name)
  const isCondition = meant !== undefined && CONDITIONS.includes(meant)
  const advice = meant && taken.has(meant) ? `; write ${groupOf(meant).join(' or ')}` : ''
  const asks = forbidsOverwrite || (asksForSomething(value) && !isHomonym(name, value))
  if (meant && asks && !(names.isRecord && RECORD_FIELDS.includes(name.toLowerCase()))) {
    if (isCondition && !taken.has(meant)) {
      const instead = names.instead ?? 'give ifVersion or ifAbsent to put, del or an operation of batch'
      throw invalid(`${place} takes no condition, and would ignore ${quoted(name)}; ${instead}`)
    }
    // With the right name beside it, as in `{ ...query, gte: query.from }`, the program has translated its own word.
    if (taken.has(meant) && !groupOf(meant).some((right) => asksForSomething(options[right]))) {
      throw invalid(`${place} has no option ${quoted(name)}${advice}`)
    }
  }
  if (others === 'refuse' && Object.hasOwn(options, name)) {
    throw invalid(`${place} has no option ${quoted(name)}; it takes ${[...taken].join(', ')}`)
  }
  if (others === 'allow' || value === undefined || (isCondition && !asksForSomething(value))) return
  const near = nearestOf(name, taken)
  warnIgnored(place, name, advice || (near ? `; write ${near}` : ''))
}

/** Warns once for each name. `advice` is added to the message. */
export function warnIgnored(place: string, name: string, advice: string): void {
  const shown = name.slice(0, SHOWN_CHARS_MAX)
  if (warned.has(shown) || warned.size >= WARNED_NAMES_MAX) return
  warned.add(shown)
  process.emitWarning(`${place} ignores ${quoted(name)}${advice}`, {
    type: 'RangewaveWarning',
    code: 'RANGEWAVE_UNKNOWN_OPTION',
  })
}

/** Ignoring `ifAbsent: false` or `from: ''` changes no result. */
function asksForSomething(value: unknown): boolean {
  return value !== undefined && value !== null && value !== false && value !== ''
}

function groupOf(option: Decisive): string[] {
  return GROUPS.find((group) => group.includes(option)) ?? [option]
}

function quoted(name: string): string {
  return escapeControlsInJson(JSON.stringify(name.slice(0, SHOWN_CHARS_MAX)))
}
