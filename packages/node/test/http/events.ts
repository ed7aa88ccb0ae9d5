import type { Readable } from 'node:stream'
import { createInterface } from 'node:readline'
import { expect, onTestFinished } from 'vitest'
import { open, type Sending } from './serving.js'

export const AS_EVENT_SOURCE = { headers: { Accept: 'text/event-stream' } }

/** The whole events of a stream. One that is cut short is dropped, as `EventSource` drops it. */
export async function* eventsOf(input: Readable) {
  let fields: Record<string, string> = {}
  for await (const line of createInterface({ input })) {
    const [, name, value] = /^(\w+): (.*)$/s.exec(line) ?? []
    if (name) fields[name] = value!
    if (line !== '') continue
    yield { name: fields.event, id: fields.id, data: JSON.parse(fields.data!) }
    fields = {}
  }
}

export function readerOf(input: Readable) {
  const events = eventsOf(input)
  const next = async () => (await events.next()).value!
  const take = async (count: number) => {
    const taken = []
    while (taken.length < count) taken.push((await next()).data)
    return taken
  }
  const rest = async () => {
    const all = []
    for await (const event of events) all.push(event)
    return all
  }
  return { next, take, rest }
}

/** Opens a watch, which is closed when the test ends. */
export async function watch(server: { url: string }, query: string, sending?: Sending) {
  const response = await open(server, `GET /v1/watch?${query}`, sending)
  onTestFinished(() => void response.destroy())
  expect(response).toMatchObject({ statusCode: 200, headers: { 'content-type': 'text/event-stream' } })
  return { response, ...readerOf(response) }
}
