// Four peers under a hot spot that jumps every half minute, with their memory each minute.
// Usage: npm run bench:soak -- [MINUTES]
import { measure } from '@rangewave/cli'
import { memoryMb, PREFIX, withCluster } from './support.js'

const [minutes = 20] = process.argv.slice(2).map(Number)
const RATE = 600
const HOT_KEYS = 2000
const VALUE = Buffer.alloc(100, 'v')

await withCluster({ size: 4, records: 50_000 }, async ({ cluster, db }) => {
  const keys = []
  for await (const key of db.keys({ prefix: PREFIX })) keys.push(key)
  console.log('| Minute | Resident MB of each peer | Moves | Errors |\n| --- | --- | --- | --- |')
  let errors = 0
  for (let half = 1; half <= 2 * minutes; half++) {
    const first = Math.floor(Math.random() * (keys.length - HOT_KEYS))
    const operation = () => {
      const key = keys[first + Math.floor(Math.random() * HOT_KEYS)]
      const draw = Math.random()
      return draw < 0.2 ? db.put(key, VALUE) : draw < 0.25 ? db.page({ gte: key, limit: 20 }) : db.get(key)
    }
    errors += (await measure(operation, { durationMs: 30_000, inFlight: 64, rate: RATE })).errors
    if (half % 2 === 1) continue
    const { nix, mig } = (await db.status()).balance
    console.log(
      `| ${half / 2} | ${cluster.peers.map((peer) => memoryMb(peer, 'VmRSS')).join(', ')} | ${nix + mig} | ${errors} |`,
    )
  }
})
