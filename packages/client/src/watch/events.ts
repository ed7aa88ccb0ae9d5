import { aborted, abortWith, invalid, isEmpty, rowValue, rowVersion, type Span, spanOfKey } from '@rangewave/protocol'
import { NAMES } from '../input/call-names.js'
import { encodeKey, type Encodings, spanOf } from '../input/encoding.js'
import { checkOptions } from '../input/option-names.js'
import { flagOf, signalOf, timeoutOf, type WatchOptions } from '../input/options.js'
import { RowIterator } from '../query/row-iterator.js'
import { checkUpgraded, closedError } from '../rpc/call.js'
import type { Session } from '../rpc/session.js'
import { parseCursor } from './cursor.js'
import { spanOfPosition } from './position.js'
import { type RawEvent, Watcher } from './watcher.js'

/** A watch that is given an event's `cursor` goes on after that event, in any process. */
export type WatchEvent<V = string, K = string> =
  | { type: 'put'; key: K; value: V; version: number; cursor: string }
  | { type: 'del'; key: K; version: number; expired: boolean; cursor: string }
  /** The watch has caught up, and will miss no later change. */
  | { type: 'ready'; cursor: string }

export function watch<V, K>(
  session: Session,
  { decodeKey, decodeValue }: Encodings<V, K>,
  options: WatchOptions,
  closed: AbortSignal,
): AsyncGenerator<WatchEvent<V, K>, void, undefined> {
  const ended = new AbortController()

  async function* pages(): AsyncGenerator<RawEvent[], void, undefined> {
    checkOptions(options, NAMES.watch)
    const resumption = options.cursor === undefined ? undefined : parseCursor(options.cursor)
    const span = watchedSpan(options, resumption && spanOfPosition(resumption.position))
    const [initial, signal] = [flagOf('initial', options.initial), signalOf(options.signal)]
    const timeoutMs = options.timeout === undefined ? Infinity : timeoutOf(options.timeout)
    checkUpgraded(session, 'a watch')
    const cancels = [closed, signal].map((each) => each && abortWith(each, ended))
    try {
      yield* new Watcher(session, span, ended.signal, timeoutMs).pages(resumption, initial)
    } catch (error) {
      if (signal?.aborted) throw aborted(signal)
      if (closed.aborted) throw closedError()
      if (!ended.signal.aborted) throw error
    } finally {
      ended.abort()
      for (const cancel of cancels) cancel?.()
    }
  }

  function decode(event: RawEvent): WatchEvent<V, K> {
    const { kind, cursor } = event
    if (kind === 'ready') return { type: 'ready', cursor }
    const [key, version] = [decodeKey(event.pair[0]), rowVersion(event.pair[1])]
    if (kind === 'put') return { type: 'put', key, value: decodeValue(rowValue(event.pair[1])), version, cursor }
    return { type: 'del', key, version, expired: kind === 'expired', cursor }
  }

  return new RowIterator(pages(), decode, options?.signal, () => ended.abort())
}

/** A cursor knows its keys, so it needs no bounds beside it. */
function watchedSpan(options: WatchOptions, resumed: Span | undefined): Span {
  const { key, gt, gte, lt, lte, prefix } = options
  const hasBounds = [gt, gte, lt, lte, prefix].some((bound) => bound !== undefined)
  if (key !== undefined && hasBounds) throw invalid('watch takes a key or bounds, not both')
  if (key === undefined && Object.hasOwn(options, 'key') && !hasBounds && !resumed)
    throw invalid('the key to watch is undefined; to watch every key, leave it out')
  if (resumed && key === undefined && !hasBounds) return resumed
  const span = key === undefined ? spanOf(options) : spanOfKey({ key: encodeKey(key) })
  if (isEmpty(span)) throw invalid('the bounds of the watch hold no key')
  if (resumed && (resumed.lo !== span.lo || resumed.hi !== span.hi))
    throw invalid('the cursor comes from a watch of other keys; give the same key, prefix or bounds')
  return span
}
