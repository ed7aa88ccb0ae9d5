import { FRAME_BYTES_MAX } from '@rangewave/protocol'

/** The time for one step of a dial, so that a dead address fails soon and a far one is still reached. */
export const DIAL_STEP_TIMEOUT_MS = 3000
/** The time for a whole dial, from the DNS lookup to the end of the access handshake. */
export const DIAL_TIMEOUT_MS = 5 * DIAL_STEP_TIMEOUT_MS
/** How long a dial waits for one of a peer's addresses before it also tries the next. */
export const DIAL_STAGGER_MS = 250
export const DIALS_MAX = 1024
/** The addresses that one peer may listen on, and that it may announce. */
export const ADDRESSES_MAX = 8

/** A relayed peer pings its relays this often, and gives one up that has sent nothing for this many pings. */
export const RELAY_PING_MS = 500
export const RELAY_SILENT_PINGS_MAX = 6
/** Clients' circuits to one peer through one relay. They share a connection's streams with the members'. */
export const CLIENT_CIRCUITS_MAX = 24
/** What a relay holds for one direction of a circuit. An honest end has at most a window for each channel in flight. */
export const CIRCUIT_BACKLOG_BYTES_MAX = 16 * 1024 * 1024
/** A WebSocket message holds at most one Noise packet. */
export const WEB_SOCKET_MESSAGE_BYTES_MAX = 128 * 1024

/** Inbound sockets of every kind, on each port. One more is closed at once. */
export const INBOUND_SOCKETS_MAX = 3072

export interface InboundLimits {
  socketsMax: number
  /** Admitted connections. Peers named by `keep` get in beyond it. */
  admittedMax: number
  /** Connections in the Noise handshake. The same number again may be waiting for the access handshake. */
  unauthenticatedMax: number
}

/** Those bounds together leave a sixth of the sockets free, so that the peers named by `keep` still get in. */
export function inboundLimits(socketsMax = INBOUND_SOCKETS_MAX): InboundLimits {
  return { socketsMax, admittedMax: Math.floor((2 * socketsMax) / 3), unauthenticatedMax: Math.ceil(socketsMax / 12) }
}

/** The time that an inbound connection has for the Noise handshake, and then again for the access handshake. */
export const HANDSHAKE_TIMEOUT_MS = 5000
/** What a connection may send between Noise and authentication. An access handshake takes about 300 bytes. */
export const UNAUTHENTICATED_BYTES_MAX = 64 * 1024
export const CHANNELS_PER_CONNECTION_MAX = 64
/** Past this a dialler opens another connection. The margin is for channels that the acceptor is still closing. */
export const CHANNELS_PER_CONNECTION = CHANNELS_PER_CONNECTION_MAX / 2

/** The interval of yamux pings. A connection that is silent for three intervals is closed as dead. */
export const KEEP_ALIVE_MS = 10_000
export const SILENCE_TIMEOUT_MS = 3 * KEEP_ALIVE_MS
/** How long the dialler keeps a connection with no channel. The acceptor waits twice as long. */
export const IDLE_TIMEOUT_MS = 30_000
/** How long a closed channel may go on sending what was queued. */
export const LINGER_MS = 1000

/** The most that one `send` gives to a stream, so that a big frame does not hold up the other channels. */
export const CHUNK_BYTES_MAX = 256 * 1024
/** The bytes that may be in flight on a new stream. Both ends assume it, so the yamux specification fixes it. */
export const INITIAL_WINDOW_BYTES = 256 * 1024
/** How far yamux may grow the receive window of a busy stream. */
export const WINDOW_BYTES_MAX = 1024 * 1024
/** Bytes on a stream that has no reader yet. An honest dialler sends none before the challenge. */
export const UNREAD_BYTES_MAX = 16 * 1024
/** Bytes of frames that a channel buffers until `listen` is called. */
export const EARLY_BYTES_MAX = 2 * FRAME_BYTES_MAX
/** Bytes of partly received frames, on all accepted `data` channels together. */
export const PARTIAL_BYTES_MAX = 16 * FRAME_BYTES_MAX
/** Unsent bytes at which a channel is aborted. Senders should check `backlogBytes`, and stop well before this. */
export const BACKLOG_BYTES_MAX = 16 * FRAME_BYTES_MAX
