import type { Key, Span } from '../base/keys.js'
import type { Cursor } from '../base/ports.js'
import { Samples } from './samples.js'
import { countedSide, type RangeState } from './state.js'
import { ENTRY_PREFIX } from './table-keys.js'
import { prefixed, type Table } from './table.js'

/** A range's index entries. They lie beside its rows, in the same bounds, and count among its bytes but not its keys. */
export class Entries {
  private readonly entries: Table
  private readonly samples: Samples

  constructor(
    table: Table,
    private readonly state: RangeState,
  ) {
    this.entries = prefixed(table, ENTRY_PREFIX)
    this.samples = new Samples(table)
  }

  get(key: Key): Uint8Array | undefined {
    return this.entries.get(key)
  }

  scan(span: Span, reverse: boolean): Cursor {
    return this.entries.scan(span, reverse)
  }

  /** `before` must be the key's present value. */
  replace(key: Key, before: Uint8Array | undefined, after: Uint8Array | undefined): void {
    const { state } = this
    const [bytesBefore, bytesAfter] = [before ? entryBytes(key, before) : 0, after ? entryBytes(key, after) : 0]
    const added = bytesAfter - bytesBefore
    for (const counts of [state, countedSide(state, key)]) {
      if (!counts) continue
      counts.bytes += added
      counts.entryBytes = (counts.entryBytes ?? 0) + added
    }
    if (after) this.entries.put(key, after)
    else this.entries.delete(key)
    this.samples.resize(key, bytesBefore, bytesAfter, 'entry')
  }
}

export function entryBytes(key: Key, value: Uint8Array): number {
  return key.length + value.length
}
