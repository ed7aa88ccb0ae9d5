/**
 * Keeps a query's answer current. A watch says when its keys have changed, and the query then runs again. So the page holds no
 * more rows than the limit, and a deleted row's place is filled by the next. Each connection's `ready` runs the query too, which
 * covers whatever changed while there was none, so no cursor is needed.
 */
import { BadRequest } from './api.js'
import { type Change, changes } from './changes.js'
import { type Answer, boundsOf, runQuery } from './query.js'

const RECONNECT_MS = 1000

/** After a query, the next waits this many times as long as it took, so that a large count does not keep the peers busy. */
const PAUSE_FACTOR = 4
const PAUSE_MIN_MS = 200

export interface LiveView {
  show(answer: Answer, lastChange: Change | undefined): void
  /** The rows that are shown may be out of date, until the next `show`. */
  interrupted(error: unknown): void
}

/** Goes on until `stop` fires. It rejects only if the peer refuses the query itself. */
export async function followQuery(query: URLSearchParams, view: LiveView, stop: AbortSignal): Promise<void> {
  while (!stop.aborted) {
    const connection = new AbortController()
    try {
      await followOnce(query, view, AbortSignal.any([stop, connection.signal]))
    } catch (error) {
      if (error instanceof BadRequest) throw error
      view.interrupted(error)
    } finally {
      connection.abort()
    }
    await pause(RECONNECT_MS)
  }
}

/** Fails as soon as the watch or a query does. */
async function followOnce(query: URLSearchParams, view: LiveView, ended: AbortSignal): Promise<void> {
  let lastChange: Change | undefined
  let markOutdated = (): void => undefined
  const nextOutdated = (): Promise<void> => new Promise((resolve) => (markOutdated = resolve))

  async function listen(): Promise<void> {
    for await (const event of changes(boundsOf(query), ended)) {
      if (event.type !== 'ready') lastChange = event
      markOutdated()
    }
  }

  async function refresh(): Promise<void> {
    for (let outdated = nextOutdated(); ;) {
      await outdated
      if (ended.aborted) return
      outdated = nextOutdated()
      const [startMs, change] = [performance.now(), lastChange]
      const answer = await runQuery(query)
      if (ended.aborted) return
      view.show(answer, change)
      await pause(Math.max(PAUSE_MIN_MS, PAUSE_FACTOR * (performance.now() - startMs)))
    }
  }

  await Promise.race([refresh(), listen()])
}

function pause(delayMs: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, delayMs))
}
