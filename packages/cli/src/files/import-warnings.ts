import { counted } from '../terminal/format.js'

const LINES_MAX = 5

/** Ways in which a row is stored, or skipped, that the file's author may not expect. */
const EXPLANATIONS = {
  joinedLines:
    'ran over lines that look like rows of their own, since a quote joined them. If quotes are plain text in this file, pass --no-quotes',
  storedWhole:
    "went in whole, as JSON, while rows with just a key and a value went in as that value. To treat all alike, pass --value value or --key '{key}'",
  droppedVersion:
    "lost the field version, since the cluster gives out its own. To store whole rows, pass --key '{key}'",
  ttlAsData:
    "went in whole, as JSON, and will not expire. If ttl is the milliseconds left, add the field ttlUnit with the value ms. If it is data, pass --key '{key}'",
  skippedSpaces: 'held only quoted white space, and counted as blank. To import such a key, use JSON Lines',
}

export type WarningKind = keyof typeof EXPLANATIONS

export interface ImportWarning {
  kind: WarningKind
  rows: number
  /** Where the first few of them start. */
  lines: number[]
}

/** Counts the rows that deserve a warning, in fixed memory. */
export class ImportWarnings {
  readonly #byKind = new Map<WarningKind, ImportWarning>()
  #hasPairs = false

  add(kind: WarningKind, line: number): void {
    const warning = this.#byKind.get(kind) ?? { kind, rows: 0, lines: [] }
    this.#byKind.set(kind, warning)
    if (++warning.rows <= LINES_MAX) warning.lines.push(line)
  }

  /** A row was stored as its `value`. Only beside such a row is `storedWhole` a surprise. */
  notePair(): void {
    this.#hasPairs = true
  }

  list(): ImportWarning[] {
    // Each `ttlAsData` row is also `storedWhole`, and gets one warning.
    const unsaid: WarningKind = this.#hasPairs ? 'ttlAsData' : 'storedWhole'
    return [...this.#byKind.values()].filter(({ kind }) => kind !== unsaid)
  }
}

export function describeWarning({ kind, rows, lines }: ImportWarning): string {
  const where = `${rows === 1 ? 'line' : 'lines'} ${lines.join(', ')}${rows > lines.length ? ', …' : ''}`
  return `Warning: ${counted(rows, 'row')} (${where}) ${EXPLANATIONS[kind]}`
}
