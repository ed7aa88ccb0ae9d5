import {
  type Endpoint,
  hasCode,
  HELLO,
  ignoreExpected,
  type Infer,
  LEVEL_1,
  type Ports,
  RangewaveError,
  type Scope,
  scopeOf,
  sleep,
  type Tunables,
} from '@rangewave/protocol'
import { Router } from './router.js'
import { Routes } from './routes.js'
import { type RpcTarget, Rpc } from './rpc.js'

/** The state that a client's calls share. A peer has one too, for the requests that it makes itself. */
export interface Session {
  readonly ports: Ports
  /** Its timeouts follow the measured round trips, so each is read at the time of its use. */
  readonly tunables: Tunables
  readonly rpc: Rpc
  readonly routes: Routes
  readonly router: Router
  /** What to add to this clock to get the cluster's. It matters for speed only. */
  clockOffsetMs: number
  /** The keys that its token reaches, if not all. Peers enforce that. A call of many requests asks here, so as not to be half done. */
  scope?: Scope | undefined
}

export function createSession(ports: Ports, tunables: Tunables, entries: (rpc: Rpc) => readonly RpcTarget[]): Session {
  const rpc = new Rpc(ports, tunables)
  const routes = new Routes(rpc.addressBook, tunables.routesMax)
  const router = new Router(ports, rpc.tunables, rpc, routes, () => entries(rpc))
  return { ports, tunables: rpc.tunables, rpc, routes, router, clockOffsetMs: 0 }
}

/** Fails unless one of the seeds answers. Later the session outlives them, through the peers that it has heard of. */
export async function openSession(
  ports: Ports,
  tunables: Tunables,
  seeds: readonly Endpoint[],
  timeoutMs: number,
): Promise<Session> {
  let answered: readonly Endpoint[] = seeds
  const session = createSession(ports, tunables, (rpc) => [
    ...answered,
    ...rpc.addressBook.all().map(({ peer }) => peer),
  ])
  const greet = async (seed: Endpoint): Promise<[Endpoint, Infer<typeof HELLO.output>]> => [
    seed,
    await session.rpc.call(seed, HELLO, {}, timeoutMs),
  ]
  try {
    const [first, welcome] = await Promise.any(seeds.map(greet))
    answered = [first, ...seeds.filter((seed) => seed !== first)]
    session.clockOffsetMs = welcome.nowMs - ports.clock.now()
    session.scope = scopeOf(welcome.scope?.prefixes)
    learnFrom(welcome, session.rpc)
    void refreshContacts(session).catch(ignoreExpected)
    return session
  } catch (error) {
    session.rpc.close()
    throw whyNoSeed((error as AggregateError).errors as Error[])
  }
}

/** An idle client hears of no new peers, and those that it knows may all go. So it asks now and then. */
async function refreshContacts({ ports, tunables, rpc, router }: Session): Promise<void> {
  for (;;) {
    await sleep(ports.clock, tunables.peerInfoTtlMs, rpc.closed)
    const welcome = await router.toAny(HELLO, {}, router.within(tunables.callTimeoutMs)).catch(ignoreExpected)
    if (welcome) learnFrom(welcome, rpc)
  }
}

function learnFrom({ contacts, clusterLevel = LEVEL_1 }: Infer<typeof HELLO.output>, rpc: Rpc): void {
  for (const contact of contacts) rpc.addressBook.learn(contact)
  rpc.clusterLevel = clusterLevel
}

function whyNoSeed(errors: Error[]): Error {
  const causes = errors.map(({ message }) => message).join('; ')
  return (
    errors.find((error) => hasCode(error, 'UNAUTHORIZED')) ??
    new RangewaveError('UNAVAILABLE', `no peer answers (${causes}); check that one is running there, or name another`)
  )
}
