import { type Key, keyAfter } from '../base/keys.js'
import { ABSENT, type Prior } from '../range/row.js'
import { changeOf } from '../watch/changes.js'
import type { RangeContents } from './contents.js'

/** Every change that a watcher must see goes through here. With no `row` it deletes. */
export function replaceRow(
  { state, rows, deletions, history, onReplace }: RangeContents,
  key: Key,
  prior: Prior,
  version: number,
  row: Uint8Array | undefined,
  expired = false,
): void {
  if (prior.version !== ABSENT) onReplace?.(key)
  rows.replacePrior(key, prior, row)
  if (!row) deletions.note({ lo: key, hi: keyAfter(key) })
  if (version > state.version) state.version = version
  if (history.watches.covers(key)) history.record([key, changeOf(version, row, expired)])
}
