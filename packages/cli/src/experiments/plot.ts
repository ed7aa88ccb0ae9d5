export interface Line {
  name: string
  points: [x: number, y: number][]
}

export interface Panel {
  title: string
  lines: Line[]
}

/** Okabe and Ito's colours, which colour-blind readers can tell apart. */
const COLOURS = ['#0072b2', '#d55e00', '#009e73', '#cc79a7', '#e69f00', '#56b4e9', '#000000']
const PANEL = { width: 420, height: 240, left: 56, right: 24, top: 32, bottom: 44 }
const HEAD_HEIGHT = 64
const COLUMNS = 2

/** Line charts with a shared x axis and legend, as one SVG. Every label is our own text, never a user's. */
export function plot(title: string, xLabel: string, panels: readonly Panel[]): string {
  const width = COLUMNS * PANEL.width
  const height = HEAD_HEIGHT + Math.ceil(panels.length / COLUMNS) * PANEL.height
  const legend = (panels[0]?.lines ?? []).map(({ name }, index) => {
    const x = PANEL.left + 105 * index
    return `<path d="M${x} 48h22" stroke="${COLOURS[index]}" stroke-width="3"/>${text(x + 28, 52, name, 'start')}`
  })
  const charts = panels.map((panel, index) => {
    const at = [(index % COLUMNS) * PANEL.width, HEAD_HEIGHT + Math.floor(index / COLUMNS) * PANEL.height]
    return `<g transform="translate(${at.join(' ')})">\n${chart(panel, xLabel).join('\n')}\n</g>`
  })
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}" font-family="sans-serif" font-size="12" fill="#333">`,
    `<title>${title}</title><rect width="${width}" height="${height}" fill="#fff"/>`,
    text(PANEL.left, 26, title, 'start', ' font-size="16" font-weight="bold"'),
    ...legend,
    ...charts,
    '</svg>\n',
  ].join('\n')
}

function chart({ title, lines }: Panel, xLabel: string): string[] {
  const { width, height, left, right, top, bottom } = PANEL
  const points = lines.flatMap((line) => line.points)
  const xTicks = ticks(points.map(([x]) => x))
  const yTicks = ticks(points.map(([, y]) => y))
  const xAt = (x: number): number => Math.round(left + (x / Math.max(...xTicks)) * (width - left - right))
  const yAt = (y: number): number => Math.round(height - bottom - (y / Math.max(...yTicks)) * (height - top - bottom))
  return [
    text(left, top - 12, title, 'start', ' font-weight="bold"'),
    ...yTicks.map(
      (y) =>
        `<path d="M${left} ${yAt(y)}H${width - right}" stroke="#ddd"/>${text(left - 6, yAt(y) + 4, short(y), 'end')}`,
    ),
    ...xTicks.map((x) => text(xAt(x), height - bottom + 16, short(x), 'middle')),
    text((left + width - right) / 2, height - bottom + 32, xLabel, 'middle'),
    ...lines.map((line, index) => {
      const path = [...new Set(line.points.map(([x, y]) => `${xAt(x)},${yAt(y)}`))].join(' ')
      return `<polyline points="${path}" fill="none" stroke="${COLOURS[index]}" stroke-width="2" stroke-linejoin="round"/>`
    }),
  ]
}

/** Round numbers from 0 to at least the largest value. */
function ticks(values: readonly number[]): number[] {
  const most = values.reduce((a, b) => Math.max(a, b), 0) || 1
  const unit = 10 ** Math.floor(Math.log10(most / 5))
  const step = unit * ([1, 2, 5].find((factor) => 5 * factor * unit >= most) ?? 10)
  return Array.from({ length: Math.ceil(most / step) + 1 }, (_, index) => index * step)
}

function short(value: number): string {
  const [divisor, suffix] = value >= 1e6 ? [1e6, 'M'] : value >= 1e3 ? [1e3, 'K'] : [1, '']
  return `${Number((value / divisor).toPrecision(3))}${suffix}`
}

function text(x: number, y: number, content: string, anchor: string, more = ''): string {
  return `<text x="${x}" y="${y}" text-anchor="${anchor}"${more}>${content}</text>`
}
