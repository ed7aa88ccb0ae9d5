// Real peers behind NAT, behind nginx and on one local network, each host in a network namespace. It needs root, and
// Debian's iproute2, nftables, nginx and openssl. No packet leaves the namespaces, and all is removed at the end.
// Usage: npm run networks -- [nat] [nginx] [discover] [--rounds 20]
import { parseArgs } from 'node:util'
import { canMakeNetworks, Network } from './network.js'
import { discover } from './networks/discover.js'
import { nat } from './networks/nat.js'
import { nginx } from './networks/nginx.js'

const RUNS = { nat, nginx, discover }

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: 'string', default: '20' } },
})
const unknown = positionals.find((name) => !Object.hasOwn(RUNS, name))
if (unknown !== undefined) throw new Error(`${unknown} is not one of ${Object.keys(RUNS).join(', ')}`)
if (!canMakeNetworks()) throw new Error('this needs the right to make network namespaces')

for (const name of positionals.length > 0 ? positionals : Object.keys(RUNS)) {
  const network = new Network()
  try {
    await RUNS[name](network, { rounds: Number(values.rounds) })
    console.log(`${name}: passed`)
  } catch (error) {
    console.log(`${name}: FAILED: ${error.message}`)
    process.exitCode = 1
  } finally {
    network.close()
  }
}
