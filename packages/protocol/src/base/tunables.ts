const KiB = 1024
const MiB = 1024 * KiB

/**
 * None of these bears on safety, and the fault simulation draws them at random to show it. Some timeouts grow with the
 * round trip: see client's rpc/timeouts.ts.
 */
export const DEFAULT_TUNABLES = {
  /** Raft's unit of time. Lower costs idle CPU; higher slows failover. */
  tickMs: 100,
  /** Lower costs idle CPU; near `electionTicks`, one late heartbeat starts an election. */
  heartbeatTicks: 4,
  /** Silence that starts an election, plus up to half again. Lower deposes a busy primary; higher slows failover. */
  electionTicks: 13,
  /** A peer that keeps crashing goes without the lead this long, doubling. Lower costs failovers; higher, balance. */
  probationFirstMs: 5000,
  /** Commands in one log entry, and entries in one message. Higher delays heartbeats; lower batches less. */
  appendBytesMax: 512 * KiB,
  /**
   * The delay of appends that the quorum does not need, and of followers' applies. Lower costs syncs; higher is slow to
   * turn from a stalled follower.
   */
  deferredWorkMs: 50,
  /** Sent to one follower and not yet acknowledged. Lower idles the link; higher fills buffers. */
  inflightBytesMax: 4 * MiB,
  /** The log kept for a lagging replica. Lower forces snapshots; higher costs memory and restart time. */
  logBytesMax: 16 * MiB,
  /**
   * The further log kept while a replica catches up. Lower makes a long snapshot start over; higher costs memory.
   */
  catchUpBytesMax: 96 * MiB,
  /** The log is cut once this much can go. Lower rewrites its base more often; higher costs memory. */
  logCutBytes: 256 * KiB,
  /** Writes a primary holds before it says `OVERLOADED`. Lower refuses bursts; higher costs memory and latency. */
  pendingBytesMax: 32 * MiB,
  /** How long applied rows stay in memory. Lower rewrites hot rows more often; higher has a restart apply more again. */
  flushDelayMs: 1000,
  /** The rows in memory that start a write to LevelDB sooner. Lower costs syncs; higher holds up the event loop. */
  flushBytes: 2 * MiB,
  /** A file of the write-ahead log grows to this, fixed for each store. Lower creates files more often; higher costs disk. */
  walSegmentBytes: 4 * MiB,
  /** The pace of the search for damage. Lower leaves it unseen for longer; higher takes disk and CPU from clients. */
  scrubBytesPerSecond: 2 * MiB,
  /** The pause before each pass of that search, with the same trade. */
  scrubPauseMs: 600_000,
  /**
   * A disk write that takes this long has failed. Lower stops a peer on a busy disk; higher counts a hung replica as
   * sound.
   */
  diskTimeoutMs: 60_000,

  /** One piece of a handoff or a snapshot. Higher pauses its keys for longer; lower moves data slowly. */
  pieceBytesMax: 256 * KiB,
  /** The full pace of all the snapshots that a peer sends. Lower slows joins and repair; higher slows clients meanwhile. */
  copyBytesPerSecond: 24 * MiB,
  /** A chunk that takes this much longer than a round trip lowers that pace, with the same trade. */
  copyDelayMs: 50,
  /** The most that all snapshots have on the way to one peer. Lower idles a long link; higher floods a narrow one at first. */
  copyWindowBytes: 1 * MiB,
  /** The snapshots that a peer receives at once, once it has two. Lower slows many small ones; higher, each of them. */
  arrivingBytesMax: 32 * MiB,
  /** A peer takes no replica that would leave less of its disk free. Lower risks a full disk; higher wastes room. */
  diskReserveBytes: 128 * MiB,
  /** The rows in one piece of a handoff, with the same trade. */
  pieceRowsMax: 500,
  /** One page of a scan. Higher costs memory; lower costs round trips. */
  pageBytesMax: 256 * KiB,
  /** Rows read for one partial count or aggregate. Higher nears `callTimeoutMs`; lower costs round trips. */
  partialBytesMax: 2 * MiB,
  /** How long a request waits for a piece in transit or an election. Lower costs retries; higher delays failure. */
  holdMs: 400,

  /** How long calls wait to share a request, behind one that is unanswered. Lower batches less; higher slows long links. */
  gatherMs: 25,
  /** A first attempt's wait for a reply. Lower resends work to a busy peer; higher is slow to leave a stalled one. */
  callTimeoutMs: 1500,
  /** A larger request is not sent again while its primary answers pings. Lower costs pings; higher resends more. */
  resendBytesMax: 16 * KiB,
  /** Silence that draws a ping, and thrice this hangs up. Lower drops busy peers; higher is slow after a partition. */
  pingMs: 3000,
  /** An unused channel is closed after this. Lower costs handshakes; higher keeps connections. */
  channelIdleMs: 120_000,
  /** Requests being served for one channel, and for all. Lower refuses bursts; higher costs memory. */
  channelRequestsMax: 2048,
  peerRequestsMax: 16_384,
  /** Unsent bytes on one channel. Lower refuses bursts; higher lets a slow reader hold memory. */
  backlogBytesMax: 32 * MiB,
  /** Peers that one request may visit. Lower fails cold lookups in a large cluster; higher lets a lost one wander. */
  hopsMax: 48,
  /** Descriptors in a route cache. Lower costs hops; higher costs memory. */
  routesMax: 4096,

  /** Retry records live this long. Lower turns late retries into `OUTCOME_UNKNOWN`; higher fattens pieces. */
  retryKeepMs: 120_000,
  /** Clients with retry records in one range, with the same trade. */
  retryClientsMax: 1024,

  /** One part of a commit. Higher holds up other writes to its range for longer; lower costs rounds of replication. */
  partBytesMax: 256 * KiB,
  /** The keys in one part of a commit, with the same trade. */
  partKeysMax: 2000,
  /**
   * A commit whose client is silent this long is aborted, and a transaction's turn lasts this long. Lower aborts
   * stalled clients; higher lets dead ones block keys.
   */
  commitSilenceMs: 2000,
  /** A backup's captures outlive its reader by this long. Lower fails stalled readers; higher pins old data on disk. */
  captureIdleMs: 15_000,

  /** The pace at which a peer's primaries delete a backlog of expired rows. Lower holds disk longer; higher slows clients. */
  reapRowsPerSecond: 10_000,
  /** The deadlines that a primary keeps in memory. Lower reads its index more often; higher costs memory. */
  deadlinesKeptMax: 16_384,
  /** History outlives a span's last watcher by this long. Lower fails more resumed watches; higher costs disk. */
  historyKeepMs: 300_000,
  /** The history that one range keeps. Lower fails slower readers; higher costs disk, and slows splits. */
  historyBytesMax: 16 * MiB,
  /** A watch's wait for a reply. Lower costs an idle watch more requests; higher is slow to leave a stalled primary. */
  pollTimeoutMs: 4000,
  /** A longer cursor is made short again. Lower costs a watch over many ranges more rounds; higher outgrows headers. */
  cursorBytesMax: 2000,

  /** How often a primary checks its members and its handoff. Lower costs idle CPU; higher slows repair. */
  maintenanceMs: 500,
  /** Links are checked this often after a change, and ever less up to the cap. Lower costs messages; higher, hops. */
  linkRepairFirstMs: 250,
  linkRepairCapMs: 30_000,
  /**
   * A peer's walks to refresh outdated weights. Lower leaves estimates off for longer; higher costs CPU under writes.
   * With 0, only the repair of links refreshes them.
   */
  weightWalksPerSecond: 16,
  /** Lower costs idle CPU; higher leaves peers with old loads and addresses. */
  gossipMs: 1000,
  /** Peer info older than this no longer shows that its peer is up. Lower misses live peers; higher picks dead ones. */
  peerInfoTtlMs: 10_000,
  /** Peer infos that a peer keeps, and that it sends. Lower blurs the mean; higher costs bytes. */
  peerInfosKeptMax: 64,
  peerInfosSentMax: 16,
  /**
   * An uneven placement must last this long before a replica moves. Lower recopies during waves; higher is slow to even
   * out.
   */
  replicaMoveDelayMs: 2000,

  /** The time constant of the load average. Lower chases noise; higher is slow to see a hot spot. */
  loadWindowMs: 4000,
  /** Points in a range's load summary. Lower cuts roughly; higher costs CPU on every request. */
  loadPointsMax: 256,
  /** Keys a second that are too few for a peer to shed. Lower stirs idle stores; higher ignores skew. */
  loadFloor: 50,
  /** How often a peer measures its load, and its first back-off. Lower costs idle CPU; higher slows waves. */
  balanceMs: 500,
  /** A great overload must last this long, and a slight one thrice. Lower chases bursts; higher is slow to help. */
  balancePatienceMs: 2000,
  /** The longest back-off after failed waves. Lower costs messages when nothing helps; higher misses new room. */
  balanceBackoffCapMs: 8000,
  /** Lower drops the locks of a busy wave; higher leaves peers locked after their wave's peer has died. */
  lockLeaseMs: 6000,
  /** Ranges are not cut smaller than this to even out disks. Lower cuts up tiny stores; higher leaves them uneven. */
  evenRangeBytesMin: 128 * KiB,
  /** Cold ranges fold on a peer with more replicas than this, and than its bytes need. Lower moves more; higher idles dearly. */
  replicasKeptMax: 64,
  /** Copies that serve one hot key, beside its voters. Lower leaves it hot; higher slows its writes. */
  readersMax: 16,
  /** The pace of one balancing handoff. Lower is slow to spread large ranges; higher slows clients meanwhile. */
  moveBytesPerSecond: 8 * MiB,
}

export type Tunables = Readonly<typeof DEFAULT_TUNABLES>
