export const HTTP_LIMITS = {
  /** A connection beyond these is closed at once. */
  connectionsMax: 1024,
  /** Each may hold a value of 1 MiB. */
  requestsMax: 256,
  /** Each holds two pages of rows. */
  scansMax: 32,
  /** Has room for three bounds of the longest key, with every byte percent-encoded. */
  headerBytesMax: 48 * 1024,
  /** For a request's headers and body to arrive. */
  requestTimeoutMs: 30_000,
  /** A connection on which no byte moves for this long is dropped. It is longer than any call to the cluster. */
  silenceTimeoutMs: 30_000,
  /** For responses under way when the peer stops. */
  lingerMs: 500,
}

export type HttpLimits = Readonly<typeof HTTP_LIMITS>
