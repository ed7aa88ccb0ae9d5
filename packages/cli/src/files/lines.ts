import { BadRow, LINE_END, ROW_CHARS_MAX, type Runs } from './source.js'

export interface Line {
  line: number
  text: string
}

/** The lines that are not blank. */
export async function* readLines(pieces: AsyncIterable<string>): Runs<Line> {
  let line = 1
  let open = ''
  const numbered = (texts: string[]): Line[] =>
    texts.map((text) => ({ line: line++, text })).filter(({ text }) => text.trim() !== '')

  for await (const piece of pieces) {
    const texts = piece.split(LINE_END)
    texts[0] = open + texts[0]
    open = texts.pop() ?? ''
    yield numbered(texts)
    if (open.length > ROW_CHARS_MAX) throw new BadRow(line, 'the line is over 8 MiB long; check --format')
  }
  yield numbered([open])
}
