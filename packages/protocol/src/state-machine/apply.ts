import { contains, intersect } from '../base/keys.js'
import { memberAt, type Membership } from '../raft/membership.js'
import { addMoves, clockOf, isFresh } from '../range/state.js'
import { clip, unpackRwSet } from '../transaction/read-write-set.js'
import { hasPhantom } from '../transaction/phantoms.js'
import { unpackPairs } from '../wire/packing.js'
import { type Command, type CommandOf, DONE, FULL, MOVED, REFUSED, type Result } from './commands.js'
import { applyAbort, applyCommit, applyDecide, applyPrepare, applyResolve, applyResolvePart } from './commit.js'
import type { RangeContents } from './contents.js'
import { applyReap, arriving, deadlineAfter, livenessOf } from './expiry.js'
import { applyBegin, applyClose, applyRelease, type Cut, end, findCut } from './handoff-source.js'
import { applyAdopt, applyReserve, applyUnreserve } from './handoff-target.js'
import { applyIncrement } from './increment.js'
import { applyCatalog, applyEdit, takeCatalog } from './indexing.js'
import { applyLock } from './lock.js'
import { applyMarkSplit, applySplit } from './split.js'
import { applyWrite } from './write.js'
import { applyWriteBatch } from './write-batch.js'

/** What a command read asynchronously before it was applied. Every replica reads the same. */
export interface Prefetched {
  cut?: Cut | undefined
  phantom?: boolean
}

/**
 * Whether a command must scan rows first. Such a command has only a tick beside it in its log entry, and nothing else is applied
 * meanwhile. `resolvePart` scans nothing, but is far more work than its size shows, so it too gets an entry of its own.
 */
export function needsPrefetch(command: Command): boolean {
  if (command.type === 'commit') return command.rwSet.spans.length > 0
  if (command.type === 'prepare') return command.part.rwSet.spans.length > 0 && !command.barrier
  return command.type === 'release' || command.type === 'resolvePart'
}

/** `clockMs` is that of the entry's tick, which is yet to be applied. */
export async function prefetch(range: RangeContents, command: Command, clockMs?: number): Promise<Prefetched> {
  if (command.type === 'release') return { cut: await findCut(range, command) }
  const rwSet = command.type === 'commit' ? command.rwSet : command.type === 'prepare' && command.part.rwSet
  const isLive = livenessOf(range, clockMs)
  return { phantom: rwSet && (await hasPhantom(range.rows, clip(unpackRwSet(rwSet), range.state), isLive)) }
}

/** The range's state machine. */
export function applyCommand(range: RangeContents, command: Command, { cut, phantom = false }: Prefetched): Result {
  const { state } = range
  // These are addressed by key, so a range that has ended answers that the key has moved.
  switch (command.type) {
    case 'write':
      return applyWrite(range, command)
    case 'writeBatch':
      return applyWriteBatch(range, command)
    case 'commit':
      return applyCommit(range, command, phantom)
    case 'prepare':
      return applyPrepare(range, command, phantom)
    case 'decide':
    case 'decideOnly':
      return applyDecide(range, command)
    case 'abort':
      return applyAbort(range, command)
    case 'increment':
      return applyIncrement(range, command)
    case 'lock':
      return applyLock(range, command)
    case 'watch':
      return applyWatch(range, command)
    case 'editEntries':
      return applyEdit(range, command)
    case 'catalog':
      return applyCatalog(range, command)
  }
  if (state.ended) return REFUSED
  switch (command.type) {
    case 'tick':
      state.clockMs = command.clockMs
      return DONE
    case 'reap':
      return applyReap(range, command.keys)
    case 'sweep':
      range.locks.sweep()
      range.history.sweep(clockOf(state))
      return DONE
    case 'resolve':
      return applyResolve(range, command)
    case 'resolvePart':
      return applyResolvePart(range, command.id)
    case 'erase':
      range.commits.erase(command.id)
      return DONE
    case 'expire':
      range.retries.expire(command.throughMs)
      return DONE
    case 'link':
      state[command.side] = command.neighbour
      return DONE
    case 'checksum':
      return DONE
    case 'abandon':
      if (!isFresh(state)) return REFUSED
      end(state)
      return DONE
    case 'fill':
      if (!isFresh(state)) return REFUSED
      for (const [key, row] of arriving(state, unpackPairs(command.rows)))
        range.rows.replace(key, range.rows.get(key), row)
      range.commits.take(command.commits)
      takeCatalog(state, command.catalog)
      return DONE
    case 'place': {
      if (!isFresh(state)) return REFUSED
      const { lo, hi, epoch, version, horizonMs } = command
      Object.assign(state, { lo, hi, epoch, version, horizonMs })
      return DONE
    }
    case 'markSplit':
      return applyMarkSplit(range, command)
    case 'split':
      return applySplit(range, command)
    case 'countPass':
      state.moves = { ...state.moves, nix: state.moves.nix + 1 }
      return DONE
    case 'begin':
      return applyBegin(range, command)
    case 'reserve':
      return applyReserve(range, command)
    case 'release':
      return applyRelease(range, cut)
    case 'adopt':
      return applyAdopt(range, command)
    case 'close':
      return applyClose(range, command)
    case 'unreserve':
      return applyUnreserve(range, command.id)
  }
}

function applyWatch({ state, history }: RangeContents, command: CommandOf<'watch'>): Result {
  if (!contains(state, command.lo)) return MOVED
  const { id, keepMs, bytesMax, liftTo } = command
  const watch = {
    id,
    ...intersect(state, command),
    floor: state.version,
    untilMs: deadlineAfter(state, keepMs),
    bytesMax,
  }
  if (!history.watches.register(watch)) return FULL
  state.version = Math.max(state.version, liftTo)
  return DONE
}

export function applyMembership({ state }: RangeContents, membership: Membership): void {
  const { purpose } = memberAt(membership, state.membership.nextReplicaId) ?? {}
  const copy = { nix: 0, mig: purpose === 'lead' ? 1 : 0, keysMoved: state.keys, bytesMoved: state.bytes }
  if (purpose) state.moves = addMoves(state.moves, copy)
  state.membership = membership
  state.epoch++
}
