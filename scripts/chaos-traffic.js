// The clients of a chaos run, in a process of their own so that they can sit inside the test network.
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from '@rangewave/client'
import { registers, seededRandom, WORKLOADS } from '@rangewave/sim'

const HOT_SPOT_STAYS_MS = 40_000

const [{ peers, seed }] = await once(process, 'message')
const random = seededRandom(seed)
const surroundings = { random, now: () => performance.now(), sleep }
const hotSpot = () => (Math.floor(performance.now() / HOT_SPOT_STAYS_MS) * 0.37) % 0.95
const workloads = [
  { name: 'registers', drivers: 4, ...registers(surroundings, { keyCount: 2000, hotSpot, timeoutMs: 5000 }) },
  ...['bank', 'watches', 'expiry', 'locks', 'counters', 'indexes'].map((name) => ({
    name,
    drivers: 1,
    ...WORKLOADS[name](surroundings),
  })),
]

const clients = await Promise.all([1, 2, 3].map(() => connect({ peers, secret: process.env.RANGEWAVE_SECRET })))
for (const workload of workloads) await workload.setUp?.(clients[0])

let running = true
async function drive(workload, db) {
  while (running) await workload.step(db).then(() => sleep(random() * 20))
}
const traffic = workloads.flatMap((workload) =>
  clients.flatMap((db) => Array.from({ length: workload.drivers }, () => drive(workload, db))),
)
process.send('running')

await once(process, 'message')
running = false
await Promise.all(traffic)
const results = []
for (const { name, verify, succeeded } of workloads) {
  results.push({ name, violations: await verify(clients[0]), operations: succeeded() })
}
await Promise.all(clients.map((db) => db.close()))
process.send(results, () => process.disconnect())
