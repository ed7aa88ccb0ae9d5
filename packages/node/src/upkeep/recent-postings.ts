import { type Catalog, isMaintained, type Key, type Posting, postingsOf, type RangeState } from '@rangewave/protocol'

const BYTES_MAX = 16 * 1024 * 1024
/** About what a posting takes in memory, beside its row's key. */
const POSTING_BYTES = 200

interface Evaluated {
  value: Uint8Array
  postings: Map<Key, Posting>
}

/** The postings of each key's last two values. A write needs those of its old and its new value several times each. */
export class RecentPostings {
  private readonly byKey = new Map<Key, Evaluated[]>()
  private bytes = 0
  private catalog: Catalog | undefined

  constructor(private readonly state: RangeState) {}

  of(key: Key, value: Uint8Array | undefined, use: 'adding' | 'stored'): Map<Key, Posting> {
    const { catalog } = this.state
    if (!value || !catalog) return new Map()
    if (catalog !== this.catalog || this.bytes > BYTES_MAX) this.clear()
    this.catalog = catalog
    const known = this.byKey.get(key) ?? []
    // A value that is being added must pass its limit again.
    const found = use === 'stored' && known.find((each) => Buffer.compare(each.value, value) === 0)
    if (found) return found.postings
    const postings = postingsOf(catalog.indexes.filter(isMaintained), key, value, use)
    this.byKey.set(key, [{ value, postings }, ...known.slice(0, 1)])
    this.bytes += value.length + (postings.size + 1) * (key.length + POSTING_BYTES)
    return postings
  }

  clear(): void {
    this.byKey.clear()
    this.bytes = 0
  }
}
