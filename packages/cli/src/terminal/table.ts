import { printable } from './printable.js'

const BAR_CELLS = 10
const EIGHTHS = ' ▏▎▍▌▋▊▉'

export function bar(value: number, most: number): string {
  const eighths = most > 0 ? Math.ceil((8 * BAR_CELLS * value) / most) : 0
  return ('█'.repeat(eighths >> 3) + EIGHTHS.charAt(eighths % 8).trim()).padEnd(BAR_CELLS, '·')
}

/** A heading that starts with `>` aligns its column to the right. */
export function table(headings: string[], rows: string[][]): string[] {
  const lines = [
    headings.map((heading) => heading.replace(/^>/, '')),
    ...rows.map((row) => row.map((cell) => printable(cell))),
  ]
  const widths = headings.map((_, column) => Math.max(...lines.map((cells) => cells[column]?.length ?? 0)))
  const pad = (cell: string, column: number): string =>
    headings[column]?.startsWith('>') ? cell.padStart(widths[column] ?? 0) : cell.padEnd(widths[column] ?? 0)
  return lines.map((cells) => cells.map(pad).join('  ').trimEnd())
}
