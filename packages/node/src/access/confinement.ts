import { hash } from 'node:crypto'
import {
  BATCH_CLIENT_SUFFIX,
  type Catalog,
  covers,
  type Descriptor,
  END,
  entrySpan,
  type Grant,
  type Index,
  isEmpty,
  type Key,
  merged,
  minKey,
  outOfScope,
  type Position,
  prefixSpan,
  type Scope,
  type Span,
  START,
  type Ticket,
} from '@rangewave/protocol'
import type { Catalogs } from './catalogs.js'

/** What the rules need to keep one token within its prefixes. */
export class Confinement {
  readonly prefixes: readonly Key[]
  private readonly owner: string

  constructor(
    { prefixes }: Grant,
    readonly scope: Scope,
    readonly catalogs: Catalogs,
  ) {
    this.prefixes = prefixes
    this.owner = hash('sha256', JSON.stringify(scope.spans))
  }

  /** Gives the position that a request is addressed to, if that is within the prefixes. */
  checkPosition(position: Position | undefined): Position {
    if (position && this.scope.spans.some((span) => covers(span, position))) return position
    throw outOfScope('a key that the call names; keep within its prefixes')
  }

  /** Whether every row that the index covers is within the prefixes. */
  reaches({ prefix }: Pick<Index, 'prefix'>): boolean {
    return this.scope.covers(prefixSpan(prefix))
  }

  /**
   * What the cluster knows a client's or a commit's id as. No token can choose one that comes out as that of a token with
   * other prefixes. So it cannot replay such a token's ticket for its result, or end its commit.
   *
   * Invariant: every peer gives the same, whichever of a client's two tokens it took. So only the keys within reach count.
   */
  ownId(id: string): string {
    return hash('sha256', this.owner + id).slice(0, 16)
  }

  ownTicket(ticket: Ticket): void {
    const suffix = ticket.client.endsWith(BATCH_CLIENT_SUFFIX) ? BATCH_CLIENT_SUFFIX : ''
    ticket.client = this.ownId(ticket.client.slice(0, ticket.client.length - suffix.length)) + suffix
  }

  catalogOf(catalog: Catalog): Catalog {
    return { ...catalog, indexes: catalog.indexes.filter((index) => this.reaches(index)) }
  }

  /** Those that own anything within reach, with their bounds hidden. */
  routesOf(ranges: readonly Descriptor[]): Descriptor[] {
    if (ranges.length === 0) return []
    const reach = this.reach()
    return ranges.map((range) => this.hideBounds(range, reach)).filter((range) => range.ended || !isEmpty(range))
  }

  hideBounds(range: Descriptor, reach = this.reach()): Descriptor {
    return { ...range, lo: this.hide(range.lo, reach), hi: this.hide(range.hi, reach) }
  }

  /**
   * A boundary is the start of some key, or of an index's term. One that lies out of reach is moved down to where reach last
   * ended, which changes the owner of nothing within reach.
   */
  hide(boundary: Key, reach = this.reach()): Key {
    return boundary === END ? END : minKey(boundary, reach.findLast(({ lo }) => lo < boundary)?.hi ?? START)
  }

  /** The token's rows, and the entries of their indexes. */
  private reach(): Span[] {
    const entries = this.catalogOf(this.catalogs.known()).indexes.map(({ id }) => entrySpan(id))
    return merged([...this.scope.spans, ...entries])
  }
}
