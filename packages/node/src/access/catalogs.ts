import { type Catalog, EMPTY_CATALOG, READ_CATALOG, START } from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { LocalReplicas } from '../replica/local-replicas.js'

/** Says which rows each index covers. That never changes for an id, so any copy of the catalog that has the id will do. */
export class Catalogs {
  constructor(
    private readonly context: PeerContext,
    private readonly replicas: LocalReplicas,
  ) {}

  /** The latest copy on this peer. */
  known(): Catalog {
    let latest: Catalog = EMPTY_CATALOG
    for (const { state } of this.replicas.all()) {
      const { catalog = EMPTY_CATALOG } = state
      if (catalog.generation === this.context.cluster.generation && catalog.version > latest.version) latest = catalog
    }
    return latest
  }

  /** The catalog as it is now. */
  fetch(): Promise<Catalog> {
    const { router, tunables, tasks } = this.context
    return router.toKey(READ_CATALOG, { key: START }, {}, router.within(tunables.callTimeoutMs, tasks.signal))
  }
}
