import { JsonRow } from './json-row.js'
import { type Line, readLines } from './lines.js'
import { BadRow, ROW_CHARS_MAX, type Runs, type SourceRow } from './source.js'

function* parseLines(lines: Iterable<Line>): Iterable<SourceRow> {
  // A mark can start any line of files that were joined.
  for (const { line, text } of lines) yield new JsonRow(line, text.trim())
}

export async function* readJsonLines(pieces: AsyncIterable<string>): Runs<SourceRow> {
  for await (const lines of readLines(pieces)) yield parseLines(lines)
}

/** Finds where each object of an array, or of a plain sequence, ends. `JSON.parse` judges what is inside. */
class ObjectSplitter {
  #line = 1
  #rowLine = 1
  #inArray = false
  #needsComma = false
  #depth = 0
  #inString = false
  #escaped = false
  #open = '';

  *split(piece: string): Iterable<SourceRow> {
    let start = 0
    for (let index = 0; index < piece.length; index++) {
      const char = piece.charAt(index)
      if (char === '\n' || (char === '\r' && piece[index + 1] !== '\n')) this.#line++
      if (this.#depth === 0) {
        this.#betweenRows(char)
        start = index
      } else if (this.#endsRow(char)) {
        const source = this.#open + piece.slice(start, index + 1)
        this.#open = ''
        this.#needsComma = this.#inArray
        yield new JsonRow(this.#rowLine, source)
      }
    }
    if (this.#depth > 0) this.#open += piece.slice(start)
    if (this.#open.length > ROW_CHARS_MAX) {
      throw new BadRow(this.#rowLine, 'the row is over 8 MiB long; look for a missing quote or brace')
    }
  }

  end(): void {
    if (this.#depth > 0) throw new BadRow(this.#rowLine, 'the row never ends; look for a missing quote or brace')
    if (this.#inArray) throw new BadRow(this.#line, 'the array has no closing "]"; the file may be cut short')
  }

  #betweenRows(char: string): void {
    if (char === '{' && !this.#needsComma) {
      this.#depth = 1
      this.#rowLine = this.#line
    } else if (char === ',' && this.#needsComma) {
      this.#needsComma = false
    } else if (char === (this.#inArray ? ']' : '[')) {
      this.#inArray = !this.#inArray
      this.#needsComma = false
    } else if (char.trim() !== '') {
      const expected = this.#needsComma ? '"," or "]"' : 'an object'
      throw new BadRow(this.#line, `found "${char}" where ${expected} should be; mend it, or check --format`)
    }
  }

  #endsRow(char: string): boolean {
    if (this.#escaped) this.#escaped = false
    else if (char === '"') this.#inString = !this.#inString
    else if (this.#inString) this.#escaped = char === '\\'
    else if (char === '{') this.#depth++
    else if (char === '}') this.#depth--
    return this.#depth === 0
  }
}

export async function* readJson(pieces: AsyncIterable<string>): Runs<SourceRow> {
  const splitter = new ObjectSplitter()
  for await (const piece of pieces) yield splitter.split(piece)
  splitter.end()
}
