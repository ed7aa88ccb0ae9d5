import { invariant } from '../base/errors.js'
import { edge, opposite } from '../base/keys.js'
import { retimeLock } from '../lock/locks.js'
import { addMoves, isChangingBounds, isFresh } from '../range/state.js'
import { retimeWatch } from '../watch/watches.js'
import { unpackPairs } from '../wire/packing.js'
import { NO_BYTES } from '../wire/schema.js'
import { DONE, type Piece, REFUSED, type Reserve, type Result } from './commands.js'
import type { RangeContents } from './contents.js'
import { arriving, deadlineAfter } from './expiry.js'
import { endIfEmpty, moveEdge } from './handoff-source.js'
import { takeCatalog } from './indexing.js'

export function applyReserve({ state }: RangeContents, reserve: Reserve): Result {
  if (state.incoming?.id === reserve.id) return DONE
  if (isChangingBounds(state) || state.epoch !== reserve.targetEpoch) return REFUSED
  const boundary = edge(reserve.source, reserve.side)
  const side = opposite(reserve.side)
  if (isFresh(state)) {
    state.lo = state.hi = boundary
    state[reserve.side] = reserve.neighbour
  }
  if (edge(state, side) !== boundary) return REFUSED
  state.incoming = { id: reserve.id, source: reserve.source, side, sequence: 0 }
  // Keys that this range once had may now come back, and their entries may have been removed meanwhile.
  if (state.catalog) state.indexedFrom = state.epoch
  return DONE
}

/** A piece is taken once, in order, and only into its reservation. */
export function applyAdopt(range: RangeContents, piece: Piece): Result {
  const { state, rows, retries, commits, deletions } = range
  const { incoming } = state
  if (incoming?.id !== piece.id || piece.sequence <= incoming.sequence) return REFUSED
  const { side } = incoming
  invariant(piece.sequence === incoming.sequence + 1, 'pieces arrive in order')
  invariant(edge(piece, opposite(side)) === edge(state, side), 'a piece meets the bounds of its target')
  moveEdge(range, side, edge(piece, side))
  for (const [key, row] of arriving(state, unpackPairs(piece.rows))) rows.replace(key, undefined, row)
  for (const [key, entry] of unpackPairs(piece.entries ?? NO_BYTES)) range.entries.replace(key, undefined, entry)
  retries.merge(piece.retries, piece.horizonMs)
  commits.take(piece.commits)
  const deadline = (leftMs: number): number => deadlineAfter(state, leftMs)
  range.locks.take(piece.locks.map((lock) => retimeLock(lock, deadline)))
  range.history.take({
    watches: piece.watches.map((watch) => retimeWatch(watch, deadline)),
    changes: piece.history ? unpackPairs(piece.history) : [],
  })
  // Rows may have come and gone while these keys were elsewhere.
  deletions.note({ lo: piece.lo, hi: piece.hi })
  state.epoch = Math.max(state.epoch, piece.epoch) + 1
  takeCatalog(state, piece.catalog)
  state.version = Math.max(state.version, piece.version)
  state[side] = piece.neighbour
  if (piece.moves) state.moves = addMoves(state.moves, piece.moves)
  incoming.sequence = piece.sequence
  if (piece.last) state.incoming = undefined
  return DONE
}

/** Proposed only on proof that the source has closed the handoff. A new range that got nothing ends. */
export function applyUnreserve({ state }: RangeContents, id: string): Result {
  if (state.incoming?.id !== id) return REFUSED
  state.incoming = undefined
  endIfEmpty(state)
  return DONE
}
