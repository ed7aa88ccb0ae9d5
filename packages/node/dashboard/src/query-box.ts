import type { PortableEntry } from '@rangewave/protocol'
import { causeOf, request } from './api.js'
import { byId, mono, table } from './dom.js'
import { bytesText, plural, visible, whole } from './text.js'

const CELL_CHARS_MAX = 400

export function startQueryBox(): void {
  const form = byId<HTMLFormElement>('query')
  let latest = 0
  form.addEventListener('submit', (event) => {
    event.preventDefault()
    const turn = ++latest
    const show = (summary: string, tone: string, ...rows: HTMLElement[]): void => {
      if (turn !== latest) return
      Object.assign(byId('summary'), { textContent: summary, className: `hint ${tone}` })
      byId('rows').replaceChildren(...rows)
    }
    run(new FormData(form)).then(
      ({ summary, rows }) => show(summary, '', ...(rows.length > 0 ? [rowTable(rows)] : [])),
      (error: unknown) => show(`The query failed: ${causeOf(error)}`, 'bad'),
    )
  })
}

async function run(fields: FormData): Promise<{ summary: string; rows: PortableEntry[] }> {
  const query = new URLSearchParams([...fields].filter(([, value]) => value !== '') as [string, string][])
  const startMs = performance.now()
  const lines = (await (await request(`v1/range?${query.toString()}`)).text()).split('\n').slice(0, -1)
  const tookMs = performance.now() - startMs
  for (const name of ['limit', 'reverse']) query.delete(name)
  const { count } = (await (await request(`v1/count?${query.toString()}`)).json()) as { count: number }
  const rows = lines.map((line) => JSON.parse(line) as PortableEntry)
  return { summary: `${whole(rows.length)} of ${plural(count, 'row')}, in ${whole(tookMs)} ms`, rows }
}

function rowTable(rows: readonly PortableEntry[]): HTMLElement {
  const cell = (text = '', encoding?: string): HTMLElement =>
    mono(visible(encoding ? bytesText(atob(text)) : text, CELL_CHARS_MAX))
  return table(
    ['Key', 'Value', '>Version'],
    rows.map((row) => [cell(row.key, row.keyEncoding), cell(row.value, row.valueEncoding), String(row.version)]),
  )
}
