// Fills the keys under `hot/`, then reads them at a steady rate: most reads go to a twentieth, which keeps jumping.
import { setTimeout as sleep } from 'node:timers/promises'
import { connect, RangewaveError } from 'rangewave'

const KEYS = 50_000
const HOT_KEYS = KEYS / 20
const HOT_SHARE = 0.9
const JUMP_MS = 45_000
const FILL_TIMEOUT_MS = 60_000
const TICK_MS = 20
const READS_PER_TICK = 40

const keyAt = (index) => `hot/${String(index).padStart(5, '0')}`
const below = (count) => Math.floor(Math.random() * count)

/** Peers may come and go while this runs. */
function report(error) {
  if (!(error instanceof RangewaveError)) throw error
  console.error(error.message)
}

const db = await connect({ peers: process.env.RANGEWAVE_PEER, secret: process.env.RANGEWAVE_SECRET })
const rows = Array.from({ length: KEYS }, (_, index) => ({ key: keyAt(index), value: 'x'.repeat(100) }))
await db.putMany(rows, { timeout: FILL_TIMEOUT_MS })
for (;;) {
  const first = below(KEYS - HOT_KEYS)
  console.log(`the hot spot is from ${keyAt(first)} to ${keyAt(first + HOT_KEYS)}`)
  const read = () => db.get(keyAt(Math.random() < HOT_SHARE ? first + below(HOT_KEYS) : below(KEYS)))
  for (const endMs = Date.now() + JUMP_MS; Date.now() < endMs;) {
    await Promise.all([sleep(TICK_MS), Promise.all(Array.from({ length: READS_PER_TICK }, read)).catch(report)])
  }
}
