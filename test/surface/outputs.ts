import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import type { Build, Environment } from '../releases/build.js'
import type { Cluster } from '../releases/cluster.js'
import { freeAddress } from '../releases/ports.js'
import { listJsonFields } from './json-fields.js'

/** A command line, in which `FOLDER/` stands for a temporary folder. `when` names the circumstance that `env` makes. */
type Probe = string | { line: string; when: string; env: Environment }

const STANDALONE: Probe[] = [
  'secret',
  'secret --token read-only',
  'secret --out FOLDER/secret',
  'get',
  'sim faults --workload registers',
  'sim balance --peers 4 --keys 40 --limit 2',
  'sim balance --workload hotspot --peers 2 --keys 8',
  'bench --workload get --records 100 --seconds 0.1 --concurrency 1',
]

/** Each may rest on what those before it have written. */
const IN_ORDER: Probe[] = [
  'import FOLDER/rows.csv',
  'put fruit red',
  'put fruit green --if-absent',
  'get fruit',
  'get missing',
  'range --prefix csv/ --page-size 1',
  'export --prefix http/',
  'count',
  'aggregate --prefix csv/ --field n',
  'del fruit',
  'del-range --prefix csv/ --yes',
]

/**
 * Runs each command with `--json`, and lists its exit code and its fields. The cluster must have two peers and one
 * replica of each range, since the last steps are to drain one peer and to lose another.
 */
export async function listOutputs(build: Build, cluster: Cluster): Promise<string[]> {
  const [founder, leaver] = cluster.peers
  const facts: string[] = []
  async function observe(...probes: Probe[]): Promise<void> {
    for (const probe of probes) {
      const { line, when, env } = typeof probe === 'string' ? { line: probe, when: '', env: {} } : probe
      const args = line.split(' ').map((word) => word.replace(/^FOLDER\/(.*)/, (_, name) => join(cluster.folder, name)))
      const variables = { ...cluster.env, RANGEWAVE_PEER: founder!.address, ...env }
      const { code, out } = await build.run([...args, '--json'], variables)
      const subject = when ? `${line} (${when})` : line
      facts.push(`${subject} exits with ${code}`, ...listJsonFields(subject, out))
    }
  }
  writeFileSync(join(cluster.folder, 'rows.csv'), 'key,n\ncsv/a,1\ncsv/b,2\ncsv/b,3\n')

  // With many commands at once, a small machine is too slow for their handshakes.
  await Promise.all([observe(...STANDALONE), observe(...IN_ORDER)])
  await Promise.all([
    observe('backup FOLDER/backup', 'restore FOLDER/backup', 'restore FOLDER/backup --force', 'balance pause'),
    observe(
      'status',
      'check',
      { line: 'get fruit', when: 'no secret', env: { RANGEWAVE_SECRET: '' } },
      { line: 'get fruit --timeout 0.1', when: 'no peer', env: { RANGEWAVE_PEER: await freeAddress() } },
    ),
  ])
  await observe({ line: 'leave', when: 'a second peer', env: { RANGEWAVE_PEER: leaver!.address } })
  // A peer that was not told to leave would run on.
  if (facts.includes('leave (a second peer) exits with 0'))
    facts.push(`start (after leave) exits with ${await leaver!.run.exited}`)
  const lost = await cluster.add(build)
  facts.push(`start (after SIGTERM) exits with ${await lost.stop()}`)
  await observe('recover --yes')
  return facts
}
