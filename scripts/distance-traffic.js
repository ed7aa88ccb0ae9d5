// The client of distance.js, in a process of its own so that it can sit inside the test network.
import { once } from 'node:events'
import { createConnection } from 'node:net'
import { measure } from '@rangewave/cli'
import { connect } from '@rangewave/client'

const KEYS = 2000
const IN_FLIGHT = 16
/** Nothing listens there, so the far kernel refuses at once, and that takes one round trip. */
const CLOSED_PORT = 7399

process.once('disconnect', () => process.exit())
const [{ peers, host, durationMs }] = await once(process, 'message')
const db = await connect({ peers, secret: process.env.RANGEWAVE_SECRET })
const keyAt = (index) => `key/${String(index).padStart(4, '0')}`
const anyKey = () => keyAt(Math.floor(Math.random() * KEYS))
const value = 'v'.repeat(100)
await db.putMany(
  Array.from({ length: KEYS }, (_, index) => ({ key: keyAt(index), value })),
  { timeout: 60_000 },
)
for (let index = 0; index < KEYS; index += KEYS / 10) await db.get(keyAt(index), { timeout: 60_000 })
process.send('warm')

await once(process, 'message')
const pace = { durationMs, inFlight: IN_FLIGHT }
const [roundTrip, put, get, staleGet] = await Promise.all([
  measure(() => once(createConnection(CLOSED_PORT, host), 'connect').catch(() => {}), { ...pace, rate: 2 }),
  measure(() => db.put(anyKey(), value), pace),
  measure(() => db.get(anyKey()), pace),
  measure(() => db.get(anyKey(), { consistency: 'stale' }), { ...pace, inFlight: 1 }),
])
await db.close()
process.send({ roundTrip, put, get, staleGet }, () => process.disconnect())
