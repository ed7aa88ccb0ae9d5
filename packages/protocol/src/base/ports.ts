import type { Key, Span } from './keys.js'

/** All that logic knows of the world. The daemon and the simulator each supply these. */
export interface Ports {
  clock: Clock
  random: Random
  transport: Transport
  log: Log
}

export type Cancel = () => void

export interface Clock {
  /** Milliseconds, never falling, and near the Unix time. Peers' clocks need not agree. */
  now(): number
  /** The Unix time by the machine's date, which can be set, and goes on while the machine sleeps. Absent if `now` is that. */
  date?(): number
  after(delayMs: number, action: () => void): Cancel
  /** Runs `action` once the events at hand are handled, so that what they cause can be batched. */
  soon(action: () => void): void
}

/** Uniform in [0, 1). */
export type Random = () => number

export type LogFields = Record<string, unknown>

/** A message is a constant, and what varies goes in the fields: the simulator counts paths by message. */
export interface Log {
  debug(fields: LogFields, message: string): void
  info(fields: LogFields, message: string): void
  warn(fields: LogFields, message: string): void
  error(fields: LogFields, message: string): void
}

export function ignore(): void {}
export const SILENT_LOG: Log = { debug: ignore, info: ignore, warn: ignore, error: ignore }

export type Pair = [key: string, value: Uint8Array]

export const CURSOR_PAGE_BYTES = 256 * 1024

/** Reads what a span held at the moment the cursor was made, whatever is written later. */
export interface Cursor {
  /** At most `pairsMax` pairs, stopping soon after `CURSOR_PAGE_BYTES`. Empty only at the end. One call at a time. */
  next(pairsMax: number): Promise<Pair[]>
  close(): Promise<void>
}

/** Reads what was stored at the moment it was made, until it is closed. Its cursors must be closed first. */
export interface View {
  get(key: string): Uint8Array | undefined
  scan(span: Span, reverse: boolean): Cursor
  close(): Promise<void>
}

/** In order. `undefined` deletes. */
export type Changes = Iterable<readonly [key: string, value: Uint8Array | undefined]>

/** The values of some keys, with `undefined` for each that has none. */
export type Values = (Uint8Array | undefined)[]

/** Plain files, by their paths within the data folder. Each change is synced when it resolves, but for `remove`. */
export interface Files {
  list(folder: string): Promise<string[]>
  read(name: string): Promise<Uint8Array | undefined>
  /** Whole or not at all. */
  replace(name: string, bytes: Uint8Array): Promise<void>
  /** Makes a file of zeros, whole or not at all. */
  allocate(name: string, bytes: number): Promise<void>
  /** One call at a time. A crash may keep any of the 512-byte sectors that it touches, and lose the others. */
  write(name: string, offset: number, bytes: Uint8Array): Promise<void>
  remove(name: string): Promise<void>
}

/**
 * Ordered storage. Keys are strings of characters up to U+0100, ordered as `<` orders them. A call that meets bytes which
 * it cannot read throws `DamageError`.
 */
export interface Disk {
  readonly files: Files
  /** What was found wrong with the tables as they were opened. Until `quarantine`, only `files` can then be used. */
  readonly damage: string | undefined
  /** May or may not see a write that is under way. */
  get(key: string): Uint8Array | undefined
  /**
   * Reads keys in order, as they are now, and stops once it has `bytesMax`. It gives a promise when the reads would hold
   * up the event loop.
   */
  getMany(keys: readonly string[], bytesMax: number): Values | Promise<Values>
  /** With `keysOnly`, the values may be left out. */
  scan(span: Span, reverse: boolean, keysOnly?: boolean): Cursor
  /** May or may not see a write that is under way. */
  view(): View
  /** Atomic, and synced when it resolves. One call at a time. */
  write(changes: Changes): Promise<void>
  /** Writes a file for the operator, whole or not at all, and synced. Gives its path. */
  setAside(name: string, bytes: AsyncIterable<Uint8Array>): Promise<string>
  /** What the file system has left. */
  freeBytes(): number
  /** Frees the space of deleted keys. */
  compact(span: Span): Promise<void>
  /** Checks the tables' own checksums. It waits for `pace` before each part that it reads. */
  verify(pace: (bytes: number) => Promise<void>): Promise<void>
  /** Moves the tables and the `wal` folder away, and goes on with none. Gives where they are kept. */
  quarantine(): Promise<string>
  removeQuarantine(folder: string): Promise<void>
  close(): Promise<void>
}

export const PROTOCOLS = ['data', 'overlay', 'raft', 'handoff', 'balance', 'admin'] as const

export type Protocol = (typeof PROTOCOLS)[number]

/** What the other end has proved: a read-only token, a read-write token, or the cluster secret. */
export type Role = 'read' | 'write' | 'peer'

/** What a scoped token allows, beside its role. */
export interface Grant {
  /** What it is revoked by, in lower case. */
  readonly name: string
  /** With none, it reaches every key. */
  readonly prefixes: readonly Key[]
  /** The Unix time at which it ends, if it does. */
  readonly expiresMs?: number | undefined
}

/** Where to dial: a multiaddr without a peer id, and the id that must answer there if it is known. */
export interface Endpoint {
  address: string
  peer?: string
  reach?: Reach | undefined
}

/** The ways to a peer beside its address. The first release knows none of them. */
export interface Reach {
  /** Orders the changes within one incarnation. */
  revision: number
  /** The others that it announces, or for a relayed peer, the circuits through its relays. */
  addresses: string[]
  /** The peers on which it holds a reservation now. */
  relays: string[]
}

/** The address of every relayed peer. It leads nowhere, and stays the same as the peer's relays change. */
export const RELAYED_ADDRESS = '/p2p-circuit'

export function isRelayed({ address }: Endpoint): boolean {
  return address === RELAYED_ADDRESS
}

/** All that can be dialled, the best first. */
export function addressesOf(endpoint: Endpoint): string[] {
  return [...(isRelayed(endpoint) ? [] : [endpoint.address]), ...(endpoint.reach?.addresses ?? [])]
}

/** Where the peers that a relay carries are dialled. */
export function circuitAddress(relayAddress: string, relay: string | undefined): string {
  return `${relayAddress}${relay === undefined ? '' : `/p2p/${relay}`}${RELAYED_ADDRESS}`
}

/** Where a peer listens, and where the command line looks for one, unless told otherwise. */
export const DEFAULT_ADDRESS = '127.0.0.1:7400'

export interface ChannelListener {
  frame(frame: Uint8Array): void
  /** Called once, whichever end closed. No frame follows. */
  closed(reason: string): void
}

/** A long-lived stream of whole frames, in order. When it breaks, any suffix of what was sent is lost. */
export interface Channel {
  readonly peer: string
  readonly protocol: Protocol
  /** For an accepted channel, what the dialler may do. For a dialled one, `peer`. */
  readonly role: Role
  /** For an accepted channel whose dialler has a scoped token, what that allows. */
  readonly grant?: Grant | undefined
  /** Bytes given to `send` that the other end has had no room for yet. */
  readonly backlogBytes: number
  /** Called once. Frames that came earlier are kept for it. */
  listen(listener: ChannelListener): void
  /** Never throws. The frames of one tick leave together. The caller does not change `frame` afterwards. */
  send(frame: Uint8Array): void
  close(reason: string): void
}

/** How the message of a failed dial ends, if nothing listens at the peer's own TCP port. A relay's or a proxy's refusal never does. */
export const CONNECTION_REFUSED = 'connection refused'

/** A relayed peer's claim on a relay, which then passes others' dials on to it. */
export interface Reservation {
  /** Resolves once the relay has gone, or has been silent for a few seconds. */
  readonly lost: Promise<void>
}

/** Finds peers on the local network. They may be of any cluster, and have any secret. */
export interface Discovery {
  /** Those that have announced themselves lately. Each has its `peer`. */
  found(): Endpoint[]
  close(): Promise<void>
}

export interface Transport {
  /** This end's peer id. */
  readonly peer: string
  /** Where others can dial this end. Empty for a client. */
  readonly address: string
  /** Set if it announces more addresses than that. */
  readonly reach?: Reach | undefined
  /** Set for a relayed peer. It fails as `dial` does. */
  readonly reserve?: ((relay: Endpoint) => Promise<Reservation>) | undefined
  /**
   * Opens a new channel. Fails in bounded time, with `UNAVAILABLE` or `UNAUTHORIZED`. With no peer id, each dial to a name
   * begins with the next of its addresses.
   */
  dial(to: Endpoint, protocol: Protocol): Promise<Channel>
  /** Called once. Until then, dials to this end fail. */
  accept(handler: (channel: Channel) => void): void
  /** Closes every channel to and from a peer that has gone silent, so that the next dial starts afresh. */
  hangUp(peer: string): void
  /** Names the peers whose connections must outlive any pruning. */
  keep(peers: ReadonlySet<string>): void
  /** Sends what is queued if it can, and closes every channel. */
  close(): Promise<void>
}
