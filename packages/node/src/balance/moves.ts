import {
  ignoreExpected,
  type Method,
  type Mig,
  type Move,
  type Moved,
  type Nix,
  SHARE,
  SHED,
  type PeerLoad,
  VACATE,
} from '@rangewave/protocol'
import type { PeerContext } from '../context/context.js'
import type { HeldLocks } from './held-locks.js'

/** A paced handoff of a large range takes long. The channel's pings notice a peer that has died meanwhile. */
export const ORDER_TIMEOUT_MS = 3600 * 1000

function membersOf(move: Move): PeerLoad[] {
  return move.type === 'nix' ? [move.from, move.to] : [move.helper, move.absorber, move.from]
}

/**
 * Has a wave's members make its moves, and unlocks each when it is done. One helper takes its share while the next
 * leaves its range. The first failure ends the wave. Returns how many moves were made.
 */
export async function makeMoves(
  context: PeerContext,
  wave: string,
  locks: HeldLocks,
  moves: readonly Move[],
): Promise<number> {
  const pending = new Set(moves)
  let made = 0
  let failed = false
  let sharing = Promise.resolve()

  /** Sends one move, and updates both peers' loads, since later moves start from them. */
  async function order<In>(from: PeerLoad, to: PeerLoad, method: Method<In, Moved>, input: In): Promise<number> {
    const moved = await context.rpc.call(from.range.primary, method, input, ORDER_TIMEOUT_MS).catch(ignoreExpected)
    failed ||= !moved
    if (!moved) return 0
    Object.assign(from, { range: moved.source, cost: from.cost - moved.cost })
    Object.assign(to, { range: { ...moved.target, primary: to.range.primary }, cost: to.cost + moved.cost })
    return moved.cost
  }

  function finish(move: Move, cost: number): void {
    if (cost > 0) made++
    pending.delete(move)
    locks.keepOnly([...pending].flatMap(membersOf))
  }

  function shed({ from, to, side, keep, keepMax, fillMax }: Nix): Promise<number> {
    return order(from, to, SHED, { wave, target: to.range, side, keep, keepMax, room: fillMax - to.cost })
  }

  function share({ from, helper, fraction }: Mig): Promise<number> {
    return order(from, helper, SHARE, { wave, target: helper.range, fraction })
  }

  locks.keepOnly(moves.flatMap(membersOf))
  for (const move of moves) {
    if (failed) break
    if (move.type === 'nix') finish(move, await shed(move))
    else {
      const before = move.helper.range.id
      await order(move.helper, move.absorber, VACATE, { wave, target: move.absorber.range, side: move.side })
      // Two helpers without a range at once are enough to keep the source busy.
      await sharing
      if (move.helper.range.id !== before) sharing = share(move).then((cost) => finish(move, cost))
    }
  }
  await sharing
  return made
}
