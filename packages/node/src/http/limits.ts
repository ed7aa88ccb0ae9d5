export const HTTP_LIMITS = {
  /** A connection beyond these is closed at once. */
  connectionsMax: 1024,
  /** Each may hold a value of 1 MiB. Watches and waits for a lock are not counted here. */
  requestsMax: 256,
  /** Ranges, queries, searches, aggregates and counts in a snapshot. Each holds two pages of rows. */
  scansMax: 32,
  /** Each holds a page of changes for each range that it covers. */
  watchesMax: 256,
  /** Each holds a connection, and nothing else. */
  lockWaitsMax: 256,
  /** One batch's JSON. It has room for the largest value with every byte escaped, and is parsed in one step. */
  batchBytesMax: 8 * 1024 * 1024,
  /** The JSON of all batches under way. */
  batchesBytesMax: 64 * 1024 * 1024,
  /** Has room for a watch's longest bounds, percent-encoded, beside their cursor in both the query and a header. */
  headerBytesMax: 128 * 1024,
  /** For a request's headers and body to arrive. */
  requestTimeoutMs: 30_000,
  /** A connection on which no byte moves for this long is dropped. It is longer than any call to the cluster. */
  silenceTimeoutMs: 30_000,
  /** Between a watch's comments. It must be below `silenceTimeoutMs`, and below the idle timeouts of proxies. */
  heartbeatMs: 10_000,
  /** A watch that cannot reach a range for this long ends, so that its client knows and can try another peer. */
  outOfReachMs: 30_000,
  /** A request to create an index answers 202 after this long. With one call more, it must be below `silenceTimeoutMs`. */
  buildWaitMs: 10_000,
  /** For responses under way when the peer stops. */
  lingerMs: 500,
}

export type HttpLimits = Readonly<typeof HTTP_LIMITS>

/** Requests that last leave half of the connections to the others, also where the limit on open files allows few. */
export function longRequestsMax(limits: HttpLimits): { watches: number; lockWaits: number } {
  const quarter = Math.ceil(limits.connectionsMax / 4)
  return { watches: Math.min(limits.watchesMax, quarter), lockWaits: Math.min(limits.lockWaitsMax, quarter) }
}
