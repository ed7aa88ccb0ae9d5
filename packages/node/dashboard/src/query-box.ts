import type { PortableEntry } from '@rangewave/protocol'
import { causeOf } from './api.js'
import type { Change } from './changes.js'
import { byId } from './dom.js'
import { followQuery, type LiveView } from './live-query.js'
import { type Answer, runQuery } from './query.js'
import { rowTable, shownText } from './row-table.js'
import { plural, whole } from './text.js'

const SUMMARY_KEY_CHARS_MAX = 80

export function startQueryBox(): void {
  const form = byId<HTMLFormElement>('query')
  const live = byId<HTMLInputElement>('live')
  let latest = new AbortController()
  live.addEventListener('change', () => {
    // The form may be invalid, and then is not submitted. What was followed must stop all the same.
    latest.abort()
    byId('summary').textContent = ''
    form.requestSubmit()
  })
  form.addEventListener('submit', (event) => {
    event.preventDefault()
    latest.abort()
    latest = new AbortController()
    const fields = [...new FormData(form)].filter(([, value]) => value !== '') as [string, string][]
    void run(new URLSearchParams(fields), live.checked, latest.signal)
  })
}

/** Shows nothing more once `replaced` has fired. */
async function run(query: URLSearchParams, isLive: boolean, replaced: AbortSignal): Promise<void> {
  const show = (summary: string, tone: string, rows?: readonly PortableEntry[]): void => {
    if (replaced.aborted) return
    Object.assign(byId('summary'), { textContent: summary, className: `hint ${tone}` })
    if (rows) byId('rows').replaceChildren(...(rows.length > 0 ? [rowTable(rows)] : []))
  }
  const view: LiveView = {
    show: (answer, change) => show(`Live: ${countText(answer)}${change ? changeText(change) : ''}`, '', answer.rows),
    interrupted: (error) => show(`Not live, and trying again: ${causeOf(error)}`, 'bad'),
  }
  try {
    if (isLive) {
      show('Starting to follow…', '', [])
      await followQuery(query, view, replaced)
    } else {
      const answer = await runQuery(query)
      show(`${countText(answer)}, in ${whole(answer.tookMs)} ms`, '', answer.rows)
    }
  } catch (error) {
    show(`The query failed: ${causeOf(error)}`, 'bad', [])
  }
}

function countText({ rows, count }: Answer): string {
  return `${whole(rows.length)} of ${plural(count, 'row')}`
}

function changeText({ type, expired, key, keyEncoding }: Change): string {
  const removed = expired ? 'expired' : 'deleted'
  return `. Last ${type === 'put' ? 'written' : removed}: ${shownText(key, keyEncoding, SUMMARY_KEY_CHARS_MAX)}`
}
