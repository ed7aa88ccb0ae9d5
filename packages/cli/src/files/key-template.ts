import { invalid } from '@rangewave/protocol'

/** Text such as `{country}/{name}`, in which `{{` and `}}` are plain braces. */
export class KeyTemplate {
  readonly #parts: { before: string; name: string }[] = []
  #after = ''

  constructor(template: string) {
    for (const [token, name] of template.matchAll(/\{\{|\}\}|\{([^{}]+)\}|[^{}]+|[{}]/g)) {
      if (token === '{' || token === '}') {
        throw invalid(`--key has a stray "${token}"; write it like "{country}/{name}"`)
      }
      if (name === undefined) {
        this.#after += token === '{{' || token === '}}' ? token.charAt(0) : token
      } else {
        this.#parts.push({ before: this.#after, name })
        this.#after = ''
      }
    }
    if (this.#parts.length === 0) {
      throw invalid(`--key names no column; put one in braces: "{${template}}"`)
    }
  }

  get names(): string[] {
    return this.#parts.map(({ name }) => name)
  }

  /** Undefined if every field is empty, since the template's own text tells no row from another. */
  fill(field: (name: string) => string): string | undefined {
    let key = ''
    let filled = false
    for (const { before, name } of this.#parts) {
      const text = field(name)
      filled ||= text !== ''
      key += before + text
    }
    return filled ? key + this.#after : undefined
  }
}
