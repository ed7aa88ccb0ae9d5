// This reads a watch with `fetch`. `EventSource` would need the token in the URL, where only a read-only one is taken.
import type { PortableEntry } from '@rangewave/protocol'
import { request } from './api.js'

/** The peer sends a comment every 10 s, so a stream that is silent for this long is broken. */
const SILENCE_MS = 35_000

const DATA_FIELD = 'data: '

export type Change = PortableEntry & { type: 'put' | 'del'; expired?: boolean }

type Data = Change | { type: 'ready' } | { type: 'error'; error: { message: string } }

/** The events of one connection to `v1/watch`. It ends only by failing. */
export async function* changes(bounds: URLSearchParams, stop: AbortSignal): AsyncGenerator<Change | { type: 'ready' }> {
  for await (const line of lines(`v1/watch?${bounds.toString()}`, stop)) {
    if (!line.startsWith(DATA_FIELD)) continue
    const data = JSON.parse(line.slice(DATA_FIELD.length)) as Data
    if (data.type === 'error') throw new Error(data.error.message)
    yield data
  }
}

async function* lines(path: string, stop: AbortSignal): AsyncGenerator<string> {
  const ended = new AbortController()
  const giveUpLater = (): number => setTimeout(() => ended.abort(new Error('the peer has gone silent')), SILENCE_MS)
  let timer = giveUpLater()
  try {
    const { body } = await request(path, AbortSignal.any([stop, ended.signal]))
    const reader = body?.pipeThrough(new TextDecoderStream()).getReader()
    for (let rest = '', chunk; (chunk = (await reader?.read())?.value) !== undefined;) {
      clearTimeout(timer)
      timer = giveUpLater()
      const [first = '', ...others] = chunk.split('\n')
      const whole = [rest + first, ...others]
      rest = whole.pop() ?? ''
      yield* whole
    }
    throw new Error('the peer ended the watch')
  } finally {
    clearTimeout(timer)
    ended.abort()
  }
}
