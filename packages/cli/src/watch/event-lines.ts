import type { WatchEvent } from '@rangewave/client'
import { portableEntry } from '@rangewave/protocol'
import { textLine } from '../files/entry-formats.js'
import { printableJson } from '../terminal/printable.js'

export type ByteEvent = WatchEvent<Uint8Array, Uint8Array>

/** The library's event, with its key and value as an export has them. */
export function eventJsonLine(event: ByteEvent): string {
  const { type, cursor } = event
  const entry = event.type === 'ready' ? {} : portableEntry(event)
  const expired = event.type === 'del' ? event.expired : undefined
  return `${printableJson({ type, ...entry, expired, cursor })}\n`
}

/** What happened, a tab, and then the row as `range` prints it. */
export function changeTextLine(event: Exclude<ByteEvent, { type: 'ready' }>): string {
  return `${event.type === 'del' && event.expired ? 'expired' : event.type}\t${textLine(event)}`
}
