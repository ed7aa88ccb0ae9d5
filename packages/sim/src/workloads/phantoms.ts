import type { Transaction } from '@rangewave/client'
import { pick } from '@rangewave/protocol'
import { collect, Tally } from './tally.js'
import type { WorkloadContext, Workload } from './workload.js'

const SEATS = [...'01234567']

/**
 * A room takes a booking only while a range read finds it under its capacity. Two who book at once add
 * rows that the other never read, so only a check of the whole span keeps the room from being overbooked.
 */
export function phantoms({ random }: WorkloadContext): Workload {
  const rooms = Array.from({ length: 1 + Math.floor(random() * 3) }, (_, room) => `room/${room}/`)
  const capacity = 1 + Math.floor(random() * 2)
  const tally = new Tally(random)

  async function book(tx: Transaction, prefix: string): Promise<string[]> {
    const limit = random() < 0.3 ? capacity + 1 : undefined
    const taken = (await collect(tx.range({ prefix, limit, reverse: random() < 0.5 }))).map(({ key }) => key)
    if (taken.length < capacity) tx.put(prefix + (pick(random, SEATS) ?? ''), 'booked')
    else if (random() < 0.8) tx.del(pick(random, taken) ?? '')
    return taken.length > capacity ? [`${taken.join(', ')} were all booked, in a room for ${capacity}`] : []
  }

  return {
    keys: rooms.flatMap((room) => SEATS.map((seat) => room + seat)),
    step: (db) =>
      tally.burst(db, rooms, async (up) => {
        const room = pick(random, up)
        return room !== undefined && tally.check((call) => db.transaction((tx) => book(tx, room), call))
      }),
    async verify(db) {
      for (const room of rooms) tally.report(await db.transaction((tx) => book(tx, room)))
      return tally.violations
    },
    succeeded: () => tally.succeeded,
  }
}
