/**
 * Keeps one identity to one process. A data folder holds the peer's key and its votes, so a copy of one that ran beside
 * its original would vote twice.
 *
 * 1. Before a peer accepts anything, it looks for a process with its id, and asks others what they know of that id.
 * 2. If two run all the same, as when they start together, gossip or a seed brings them together, and the later one ends.
 *
 * libp2p will not dial its own id, so these calls are made under a throw-away one.
 */
import { createSession, type Rpc, type Session } from '@rangewave/client'
import {
  addressesOf,
  circuitAddress,
  isRelayed,
  RELAYED_ADDRESS,
  CLAIM_IDENTITY,
  compareKeys,
  type Contact,
  type Endpoint,
  type IdentityClaim,
  ignoreExpected,
  invalid,
  type PeerReport,
  type RangewaveError,
  REPORT,
  type Transport,
} from '@rangewave/protocol'
import type { Gossip } from '../gossip/gossip.js'
import type { Server } from '../rpc/server.js'
import type { PeerContext } from '../context/context.js'
import { type Incarnation, saveIncarnation } from '../context/incarnation.js'

/** Opens a transport that only dials, with the cluster's secret and an id of its own. */
export type OpenProbe = () => Promise<Transport>

/** Uptimes that differ by less than this may be in either order, since a claim takes time to arrive. */
const UPTIME_DOUBT_MS = 5000

const REMEDY = 'to add a peer, start it with an empty folder and --join'

function inUse(address: string): RangewaveError {
  const where = isRelayed({ address }) ? 'behind a relay' : `at ${address}`
  return invalid(`the data folder has the identity of the peer that is running ${where}; ${REMEDY}`)
}

async function withProbe<T>({ ports, tunables }: Session, open: OpenProbe, work: (rpc: Rpc) => Promise<T>): Promise<T> {
  const transport = await open()
  const { rpc } = createSession({ ...ports, transport }, tunables, () => [])
  try {
    return await work(rpc)
  } finally {
    rpc.close()
    await transport.close()
  }
}

/** Fails if the folder's peer is running elsewhere, or has run since the folder was copied. */
export function refuseCopiedFolder(
  session: Session,
  open: OpenProbe,
  last: Incarnation,
  others: readonly Endpoint[],
): Promise<void> {
  const { peer, address } = session.ports.transport
  const { gossipMs, callTimeoutMs } = session.tunables
  return withProbe(session, open, async (rpc) => {
    const asked = new Set<string>()
    let stale = false

    async function ask(to: Endpoint, timeoutMs: number): Promise<void> {
      // Relayed peers all have one address.
      const name = addressesOf(to).join()
      if (asked.has(name)) return
      asked.add(name)
      const report = await rpc.call(to, REPORT, { forCheck: false }, timeoutMs).catch(ignoreExpected)
      if (report?.info.peer === peer) throw inUse(to.address)
      const own = report ? contactsIn(report).filter((contact) => contact.peer === peer) : []
      const [latest] = own.sort((a, b) => b.incarnation - a.incarnation)
      if (!latest) return
      stale ||= latest.incarnation > last.number
      await askTwin(latest)
    }

    /** A busy original is worth waiting for. A peer that has not moved is only asking its own port. */
    const askTwin = ({ address: at, reach }: Endpoint): Promise<void> =>
      ask({ address: at, reach, peer }, at === address && !reach ? gossipMs : 2 * callTimeoutMs)

    const twins = [last.address ?? address, address].map((at) =>
      askTwin(isRelayed({ address: at }) ? behind(others) : { address: at }),
    )
    await Promise.all([...twins, ...others.map((to) => ask(to, gossipMs))])
    if (stale) throw invalid(`the data folder is an old copy: its peer has run from another since; ${REMEDY}`)
  })
}

/** Where a relayed peer may be: any peer that is dialled directly may be its relay. */
function behind(others: readonly Endpoint[]): Endpoint {
  const circuits = others.flatMap((other) =>
    addressesOf(other).flatMap((address) =>
      address.endsWith(RELAYED_ADDRESS) ? [] : circuitAddress(address, undefined),
    ),
  )
  return { address: RELAYED_ADDRESS, reach: { revision: 0, addresses: [...new Set(circuits)], relays: [] } }
}

function contactsIn({ contacts, replicas }: PeerReport): Contact[] {
  return [...contacts, ...replicas.flatMap(({ range }) => range.membership.members)]
}

/** Settles it with any other process that turns out to have this peer's identity. */
export class IdentityGuard {
  private readonly startedAs: number
  private readonly startedMs: number
  private claiming = false

  constructor(
    private readonly context: PeerContext,
    private readonly gossip: Gossip,
    server: Server,
    private readonly open: OpenProbe,
  ) {
    this.startedAs = context.self.incarnation
    this.startedMs = context.ports.clock.now()
    gossip.onTwin = (twin, alive) => context.tasks.spawn(() => this.confront(twin, alive))
    server.handle(CLAIM_IDENTITY, (other) => {
      const own = this.claim()
      // The reply goes out first, so that the other process knows of it.
      context.ports.clock.after(context.tunables.tickMs, () => context.tasks.spawn(() => this.settle(other)))
      return own
    })
  }

  /** Gossip cannot bring together the two processes of a cluster's only peer, so a lone peer keeps asking these. */
  watch(endpoints: readonly Endpoint[]): void {
    const { self, tasks, tunables } = this.context
    const addresses = [...new Set(endpoints.map(({ address }) => address))].filter((each) => each !== self.address)
    if (addresses.length === 0) return
    tasks.repeat(tunables.peerInfoTtlMs / 2, tasks.signal, async () => {
      if (this.gossip.view.fresh().length === 0) await this.claimAt(addresses.map((address) => ({ address })))
    })
  }

  /** If the other has died, this process must still outbid it, or the cluster would keep dialling its address. */
  private async confront(twin: Contact, alive: boolean): Promise<void> {
    if (this.claiming) return
    this.claiming = true
    try {
      if (!(await this.claimAt([twin])) && !alive) await this.outbid(twin)
    } finally {
      this.claiming = false
    }
  }

  /** Returns whether another process answered. */
  private claimAt(places: readonly Endpoint[]): Promise<boolean> {
    const { peer } = this.context.self
    return withProbe(this.context, this.open, async (rpc) => {
      const calls = places.map(({ address, reach }) => rpc.call({ address, reach, peer }, CLAIM_IDENTITY, this.claim()))
      const claims = await Promise.all(calls.map((call) => call.catch(ignoreExpected)))
      const twins = claims.filter((claim) => claim !== undefined).filter((claim) => this.compare(claim) !== 0)
      for (const twin of twins) await this.settle(twin)
      return twins.length > 0
    })
  }

  private async settle(other: IdentityClaim): Promise<void> {
    const { self, tasks } = this.context
    if (other.peer !== self.peer || this.compare(other) === 0) return
    if (this.compare(other) > 0) tasks.fail(inUse(other.address))
    else await this.outbid(other)
  }

  private async outbid({ address, incarnation }: Contact): Promise<void> {
    const { self, store, rpc, ports } = this.context
    ports.log.warn({ address }, "another process was started from a copy of this peer's data folder")
    if (incarnation < self.incarnation) return
    saveIncarnation(store, { number: incarnation + 1 })
    await store.synced()
    self.incarnation = Math.max(self.incarnation, incarnation + 1)
    rpc.addressBook.learn(self)
    await this.gossip.announce()
  }

  private claim(): IdentityClaim {
    const { peer, address, incarnation } = this.context.self
    return { peer, address, incarnation, startedAs: this.startedAs, uptimeMs: this.uptimeMs }
  }

  private get uptimeMs(): number {
    return this.context.ports.clock.now() - this.startedMs
  }

  /** Above zero if this process started later, and zero for its own claim. Uptime goes first, as clocks may be wrong. */
  private compare({ startedAs, address, uptimeMs }: IdentityClaim): number {
    const byClock = this.startedAs - startedAs || compareKeys(this.context.self.address, address)
    const byUptime = uptimeMs - this.uptimeMs
    return byClock !== 0 && Math.abs(byUptime) > UPTIME_DOUBT_MS ? byUptime : byClock
  }
}
