import { invariant } from '../base/errors.js'
import {
  contains,
  edge,
  isEmpty,
  type Key,
  keyAfter,
  maxKey,
  minKey,
  opposite,
  type Side,
  slice,
  type Span,
} from '../base/keys.js'
import { FRAME_BYTES_MAX } from '../base/limits.js'
import type { Pair } from '../base/ports.js'
import { retimeLock } from '../lock/locks.js'
import type { Entries } from '../range/entries.js'
import type { Rows } from '../range/rows.js'
import {
  addMoves,
  describe,
  type OutgoingHandoff,
  isChangingBounds,
  isUpgraded,
  NO_MOVES,
  type RangeState,
} from '../range/state.js'
import { readSome } from '../range/table.js'
import { OpenCommits } from '../transaction/messages.js'
import { retimeWatch } from '../watch/watches.js'
import { packPairs } from '../wire/packing.js'
import { BLOCKED, type CommandOf, DONE, type Piece, REFUSED, type Result } from './commands.js'
import type { RangeContents } from './contents.js'
import { departing, timeLeftMs } from './expiry.js'

/** For commits, locks and watches. The rest of a frame is for the piece's rows, history and retry records. */
const HELD_BYTES_MAX = FRAME_BYTES_MAX / 2

/** The latest history that goes with a piece. It has room for the largest value. */
const HISTORY_BYTES_MAX = 2 * 1024 * 1024

/** The rows and index entries of the next piece, from the edge inward, and the boundary behind them. */
export interface Cut {
  rows: Pair[]
  entries: Pair[]
  boundary: Key
}

export function applyBegin({ state }: RangeContents, { id, target, side, goal, reason }: CommandOf<'begin'>): Result {
  if (isChangingBounds(state) || goal < state.lo || goal > state.hi || isEmpty(slice(state, side, goal))) return REFUSED
  state.outgoing = { id, target, side, goal, reason, sequence: 0 }
  return DONE
}

/** A piece holds at most `rowsMax` rows of about `bytesMax`, as many index entries, and as many bytes of commits under way. */
export async function findCut(range: RangeContents, release: CommandOf<'release'>): Promise<Cut | undefined> {
  const outgoing = outgoingAt(range.state, release)
  if (!outgoing || reachedGoal(range.state, outgoing)) return undefined
  const { side } = outgoing
  const goal =
    range.commits.boundaryWithin(slice(range.state, side, outgoing.goal), side, release.bytesMax) ?? outgoing.goal
  const read = async (table: Rows | Entries, limit: Key): Promise<[Pair[], boundary: Key]> => {
    const cursor = table.scan(slice(range.state, side, limit), side === 'right')
    const { pairs, last } = await readSome(cursor, release.rowsMax, release.bytesMax)
    return [pairs, last === undefined ? limit : side === 'right' ? last : keyAfter(last)]
  }
  const [rows, limit] = await read(range.rows, goal)
  const [entries, boundary] = range.state.entryBytes ? await read(range.entries, limit) : [[], limit]
  return { rows: rows.filter(([key]) => contains(slice(range.state, side, boundary), key)), entries, boundary }
}

/** A piece's commit point: the bounds shrink, and its rows replace the adopted piece in the outbox. */
export function applyRelease(range: RangeContents, cut: Cut | undefined): Result {
  const { state } = range
  const { outgoing } = state
  if (!cut || !outgoing) return REFUSED
  const { side } = outgoing
  const span = slice(state, side, cut.boundary)
  invariant(!isEmpty(span), 'a piece is not empty')
  // Commits that meet at one key cannot be cut apart, and a piece too large to send could never be taken back.
  const heldBytes = range.locks.bytesWithin(span) + range.history.watches.bytesWithin(span)
  if (OpenCommits.encode(range.commits.within(span)).length + heldBytes > HELD_BYTES_MAX) return BLOCKED
  const before = { keys: state.keys, bytes: state.bytes }
  for (const [key, row] of cut.rows) range.rows.replace(key, row, undefined)
  for (const [key, entry] of cut.entries) range.entries.replace(key, entry, undefined)
  moveEdge(range, side, cut.boundary)
  state.epoch++
  state[side] = { ...outgoing.target, ...widened(outgoing, span) }
  outgoing.sequence++
  outgoing.outbox = { ...span, keys: before.keys - state.keys, bytes: before.bytes - state.bytes }
  countMove(state, outgoing, outgoing.outbox)

  const { watches, changes } = range.history.extract(span, HISTORY_BYTES_MAX)
  const timeLeft = (deadlineMs: number): number => timeLeftMs(state, deadlineMs)
  const piece: Piece = {
    id: outgoing.id,
    sequence: outgoing.sequence,
    ...span,
    rows: packPairs(departing(state, cut.rows)),
    last: reachedGoal(state, outgoing),
    epoch: state.epoch,
    version: state.version,
    horizonMs: state.horizonMs,
    retries: range.retries.all(),
    commits: range.commits.extract(span),
    locks: range.locks.extract(span).map((lock) => retimeLock(lock, timeLeft)),
    watches: watches.map((watch) => retimeWatch(watch, timeLeft)),
    history: changes.length > 0 ? packPairs(changes) : undefined,
    entries: cut.entries.length > 0 ? packPairs(cut.entries) : undefined,
    catalog: state.catalog,
    neighbour: isEmpty(state) ? state[opposite(side)] : describe(state),
  }
  if (isEmpty(state)) {
    piece.moves = state.moves
    state.moves = NO_MOVES
  }
  range.writeOutbox(piece)
  return DONE
}

/** Forgets the outbox and ends the handoff. A range that gave all its keys ends with it. */
export function applyClose(range: RangeContents, close: CommandOf<'close'>): Result {
  const { state } = range
  if (!outgoingAt(state, close)) return REFUSED
  range.writeOutbox(undefined)
  state.outgoing = undefined
  endIfEmpty(state)
  return DONE
}

/** A range's bounds, and the piece that it released last. */
export function withOutbox({ lo, hi }: Span, outgoing: OutgoingHandoff | undefined): Span {
  return outgoing?.outbox ? { lo: minKey(lo, outgoing.outbox.lo), hi: maxKey(hi, outgoing.outbox.hi) } : { lo, hi }
}

export function reachedGoal(state: RangeState, { side, goal }: OutgoingHandoff): boolean {
  return edge(state, side) === goal
}

/** Moves one bound of the range. The keys that it passes over must have no rows here. */
export function moveEdge({ state, rows }: RangeContents, side: Side, boundary: Key): void {
  if (side === 'right') rows.moveSentinel(state.hi, boundary)
  state[side === 'left' ? 'lo' : 'hi'] = boundary
}

export function endIfEmpty(state: RangeState): void {
  if (!isEmpty(state)) return
  invariant(state.keys === 0, 'a range without bounds has no rows')
  end(state)
}

export function end(state: RangeState): void {
  state.ended = true
  state.epoch++
}

/**
 * The handoff, if the step names its latest piece. A stale step must not drop an outbox that its proposer has not seen.
 */
function outgoingAt({ outgoing }: RangeState, step: { id: string; sequence: number }): OutgoingHandoff | undefined {
  return outgoing?.id === step.id && outgoing.sequence === step.sequence ? outgoing : undefined
}

/** The target's bounds once it has adopted `piece`, as far as the source can tell. */
function widened({ target, side }: OutgoingHandoff, piece: Span): Span {
  if (isEmpty(target)) return piece
  return side === 'right' ? { lo: piece.lo, hi: target.hi } : { lo: target.lo, hi: piece.hi }
}

function countMove(
  state: RangeState,
  { reason, sequence }: OutgoingHandoff,
  piece: { keys: number; bytes: number },
): void {
  const isBalancing = reason !== 'join' && reason !== 'leave'
  // A replica of the first release counts nothing else, and all must agree.
  if (!isBalancing && !isUpgraded(state)) return
  state.moves = addMoves(state.moves, {
    nix: sequence === 1 && reason === 'nix' ? 1 : 0,
    mig: sequence === 1 && reason === 'mig' ? 1 : 0,
    keysMoved: isBalancing ? piece.keys : 0,
    bytesMoved: piece.bytes,
  })
}
