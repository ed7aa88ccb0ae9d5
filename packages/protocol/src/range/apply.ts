import type { Membership } from '../raft/membership.js'
import { unpackPairs } from '../wire/packing.js'
import { type Command, DONE, REFUSED, type Result } from './commands.js'
import type { RangeContents } from './contents.js'
import { applyBegin, applyClose, applyRelease, type Cut, end } from './giving.js'
import { isFresh } from './state.js'
import { applyAdopt, applyReserve, applyUnreserve } from './taking.js'
import { applyWrite } from './write.js'

/** The range's state machine. `cut` is what `findCut` gave for a release, which is alone in its log entry. */
export function applyCommand(range: RangeContents, command: Command, cut: Cut | undefined): Result {
  const { state } = range
  if (command.type === 'write') return applyWrite(range, command)
  if (state.ended) return REFUSED
  switch (command.type) {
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
      for (const [key, row] of unpackPairs(command.rows)) range.rows.replace(key, range.rows.get(key), row)
      return DONE
    case 'place': {
      if (!isFresh(state)) return REFUSED
      const { lo, hi, epoch, version, horizonMs } = command
      Object.assign(state, { lo, hi, epoch, version, horizonMs })
      return DONE
    }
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

export function applyMembership({ state }: RangeContents, membership: Membership): void {
  state.membership = membership
  state.epoch++
}
