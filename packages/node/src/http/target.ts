import { checkIndexName, checkKey, invalid, toKey } from '@rangewave/protocol'

// Request targets are read here from their raw text: a URL parser would fold `..` segments and refuse `%ff`.

export const KEYS_PATH = '/v1/keys/'
export const INCREMENT_PATH = '/v1/increment/'
export const LOCKS_PATH = '/v1/locks/'
export const WATCH_PATH = '/v1/watch'
export const INDEXES_PATH = '/v1/indexes/'
export const QUERY_PATH = '/v1/query/'
export const SEARCH_PATH = '/v1/search/'

/** All that follows one of these is a key, or the name of an index. */
const KEYED_PATHS = [KEYS_PATH, INCREMENT_PATH, LOCKS_PATH, INDEXES_PATH, QUERY_PATH, SEARCH_PATH]

/** Takes the scheme and authority off a target in absolute form, such as `http://host/path?query`. */
export function splitTarget(sent: string): { authority?: string; target: string } {
  const [, authority, rest = ''] = /^https?:\/\/([^/?]*)\/?(.*)$/is.exec(sent) ?? []
  return authority === undefined ? { target: sent } : { authority, target: `/${rest}` }
}

/** What the router may see of a target. All keys share one route, and so do all indexes. */
export function routeOf(target: string): string {
  return KEYED_PATHS.find((path) => target.startsWith(path)) ?? pathOf(target)
}

function pathOf(target: string): string {
  return target.split('?', 1)[0] ?? ''
}

export function keyOf(target: string): Buffer {
  const key = afterRoute(target)
  checkKey(toKey(key))
  return key
}

export function indexNameOf(target: string): string {
  const name = afterRoute(target).toString()
  checkIndexName(name)
  return name
}

function afterRoute(target: string): Buffer {
  return percentDecode(pathOf(target).slice(routeOf(target).length))
}

/** The `token` parameter. It is read before the others are checked, so that a stranger is told nothing but 401. */
export function tokenOf(target: string): string | undefined {
  return new URLSearchParams(target.slice(pathOf(target).length)).get('token') ?? undefined
}

/** A query string's parameters. A misspelt one is refused, since ignoring it would widen a scan. */
export class Query<Name extends string> {
  private readonly values = new Map<string, Buffer[]>()

  constructor(target: string, names: readonly Name[], repeatable: readonly NoInfer<Name>[] = []) {
    const pairs = target.slice(pathOf(target).length + 1).split('&')
    for (const pair of pairs.filter((each) => each !== '')) {
      const [name = ''] = pair.split('=', 1)
      if (!names.some((known) => known === name)) {
        const hint = names.length > 0 ? `this route takes ${names.join(', ')}` : 'this route takes none'
        throw invalid(`unknown parameter "${name.slice(0, 40)}": ${hint}, and a ? in a key is written %3F`)
      }
      const values = this.values.get(name) ?? []
      if (values.length > 0 && !repeatable.some((known) => known === name)) throw invalid(`${name} is given twice`)
      values.push(percentDecode(pair.slice(name.length + 1).replaceAll('+', ' ')))
      this.values.set(name, values)
    }
  }

  bytes(name: Name): Buffer | undefined {
    return this.all(name)[0]
  }

  /** In the order that they were given. */
  all(name: Name): Buffer[] {
    return this.values.get(name) ?? []
  }

  text(name: Name): string | undefined {
    return this.bytes(name)?.toString()
  }

  /** A name with no value is true. */
  flag(name: Name): boolean {
    const text = this.text(name) ?? 'false'
    if (!['', 'true', '1', 'false', '0'].includes(text)) throw invalid(`${name} must be true or false`)
    return text !== 'false' && text !== '0'
  }

  wholeNumber(name: Name): number | undefined {
    const text = this.text(name)
    if (text !== undefined && !/^\d{1,15}$/.test(text)) throw invalid(`${name} must be a whole number, 0 or more`)
    return text === undefined ? undefined : Number(text)
  }

  integer(name: Name): number | undefined {
    const text = this.text(name)
    if (text !== undefined && !/^-?\d{1,16}$/.test(text)) throw invalid(`${name} must be an integer, such as 5 or -1`)
    return text === undefined ? undefined : Number(text)
  }

  /** In milliseconds. */
  duration(name: Name): number | undefined {
    const text = this.text(name)
    if (text === undefined) return undefined
    if (!/^0*[1-9]\d{0,14}$/.test(text)) throw invalid(`${name} must be a whole number of milliseconds, 1 or more`)
    return Number(text)
  }
}

function percentDecode(text: string): Buffer {
  const bytes = text.replace(/%([\da-f]{2})?/gi, (_, hex?: string) => {
    if (hex === undefined) throw invalid('a % must be followed by two hex digits; a % itself is written %25')
    return String.fromCharCode(parseInt(hex, 16))
  })
  return Buffer.from(bytes, 'latin1')
}
