import { messageOf } from '@rangewave/protocol'
import { BadRow, matchName, type SourceRow } from './source.js'

const STRING = String.raw`"[^"\\]*(?:\\.[^"\\]*)*"`
const STRING_OR_SPACE = new RegExp(String.raw`${STRING}|\s+`, 'g')
const STRING_OR_PUNCTUATION = new RegExp(String.raw`${STRING}|[{}[\],:]`, 'g')

/** Valid JSON without its spaces and needless escapes. Numbers are never parsed, so they keep their digits. */
function compact(json: string): string {
  return json.replace(STRING_OR_SPACE, (token) => {
    if (!token.startsWith('"')) return ''
    return token.includes('\\') ? JSON.stringify(JSON.parse(token)) : token
  })
}

/** The source of a member of a compact object. As in `JSON.parse`, the last of that name counts. */
function memberSource(json: string, name: string): string {
  const label = JSON.stringify(name)
  let depth = 0
  let previous = ''
  let start: number | undefined
  let source = ''
  for (const { 0: token, index } of json.matchAll(STRING_OR_PUNCTUATION)) {
    if (depth === 1 && token === ':' && previous === label) start = index + 1
    if (depth === 1 && start !== undefined && (token === ',' || token === '}')) {
      source = json.slice(start, index)
      start = undefined
    }
    if (token === '{' || token === '[') depth++
    if (token === '}' || token === ']') depth--
    previous = token
  }
  return source
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

export class JsonRow implements SourceRow {
  readonly #object: Record<string, unknown>
  #compacted: string | undefined

  constructor(
    readonly line: number,
    private readonly source: string,
  ) {
    let parsed: unknown
    try {
      parsed = JSON.parse(source)
    } catch (error) {
      throw new BadRow(line, `the row is not valid JSON (${messageOf(error)}); mend it, or check --format`)
    }
    if (!isObject(parsed)) throw new BadRow(line, 'the row is not a JSON object; write each row as {"name": …}')
    this.#object = parsed
  }

  names(): string[] {
    return Object.keys(this.#object)
  }

  field(wanted: string): string | undefined {
    const name = this.#match(wanted)
    if (name === undefined) return this.#nested(wanted)
    const value = this.#object[name]
    if (typeof value === 'string') return value
    return value === null ? undefined : memberSource(this.json(), name)
  }

  json(): string {
    return (this.#compacted ??= JSON.stringify(this.#object) === this.source ? this.source : compact(this.source))
  }

  #match(wanted: string): string | undefined {
    return Object.hasOwn(this.#object, wanted) ? wanted : matchName(this.names(), wanted, this.line)
  }

  #nested(path: string): string | undefined {
    const dot = path.indexOf('.')
    const name = dot < 0 ? undefined : this.#match(path.slice(0, dot))
    if (name === undefined || !isObject(this.#object[name])) return undefined
    return new JsonRow(this.line, memberSource(this.json(), name)).field(path.slice(dot + 1))
  }
}
