import type { PortableEntry } from '@rangewave/protocol'
import { causeOf } from './api.js'
import { byId } from './dom.js'
import { describeIndex, drawOptions, fetchIndexes, type ListedIndex } from './index-list.js'
import { fetchRows } from './query.js'
import { rowTable } from './row-table.js'
import { inputsFor, searchPathOf } from './search-inputs.js'
import { plural, visible, whole } from './text.js'

const CAUSE_CHARS_MAX = 400

export interface SearchBox {
  /** Lists the indexes again, unless that is under way. It never rejects. */
  refresh(): Promise<void>
}

export function startSearchBox(): SearchBox {
  const form = byId<HTMLFormElement>('search')
  const select = byId<HTMLSelectElement>('index')
  let indexes: ListedIndex[] = []
  /** The definition that the inputs were made for. They keep what was typed while it stays the same. */
  let drawnDefinition: string | undefined
  /** Rises with each search and each change of index. An answer is shown only if it has not risen since. */
  let generation = 0
  let isRefreshing = false

  const chosen = (): ListedIndex | undefined => indexes.find(({ name }) => name === select.value)

  function drawChosen(): void {
    const index = chosen()
    form.hidden = !index
    byId('no-index').hidden = !!index
    byId<HTMLButtonElement>('search-button').disabled = index?.state !== 'ready'
    showNote(index ? describeIndex(index) : '', index?.state === 'failed' ? 'bad' : '')
    const definition = JSON.stringify([index?.name, index?.prefix, index?.fields, index?.text])
    if (definition === drawnDefinition) return
    drawnDefinition = definition
    generation++
    byId('search-inputs').replaceChildren(...(index ? inputsFor(index) : []))
    showAnswer('', '', [])
  }

  async function search(index: ListedIndex): Promise<void> {
    const own = ++generation
    const inputs = new FormData(form)
    try {
      const { rows, tookMs } = await fetchRows(searchPathOf(index, inputs))
      const count = `${rows.length === Number(inputs.get('limit')) ? 'The first ' : ''}${plural(rows.length, 'row')}`
      if (own === generation) showAnswer(`${count}, in ${whole(tookMs)} ms`, '', rows)
    } catch (error) {
      if (own === generation) showAnswer(`The search failed: ${visible(causeOf(error), CAUSE_CHARS_MAX)}`, 'bad', [])
    }
  }

  byId('index-url').textContent = new URL('v1/indexes/names', location.href).href
  select.addEventListener('change', drawChosen)
  form.addEventListener('submit', (event) => {
    event.preventDefault()
    const index = chosen()
    if (index) void search(index)
  })

  return {
    async refresh() {
      if (isRefreshing) return
      isRefreshing = true
      try {
        indexes = await fetchIndexes()
        drawOptions(select, indexes)
        drawChosen()
      } catch (error) {
        showNote(`The indexes could not be listed: ${causeOf(error)}`, 'bad')
      } finally {
        isRefreshing = false
      }
    },
  }
}

function showNote(text: string, tone: string): void {
  Object.assign(byId('index-note'), { textContent: text, className: `hint ${tone}` })
}

function showAnswer(summary: string, tone: string, rows: readonly PortableEntry[]): void {
  Object.assign(byId('search-summary'), { textContent: summary, className: `hint ${tone}` })
  byId('search-rows').replaceChildren(...(rows.length > 0 ? [rowTable(rows)] : []))
}
