import { once } from 'node:events'
import { type Client, connect, connectAdmin } from '@rangewave/client'
import { importFile } from '../files/import-file.js'
import { describeWarning } from '../files/import-warnings.js'
import { LocalCluster } from '../local/local-cluster.js'
import { counted } from '../terminal/format.js'
import { progressReporter, say } from '../terminal/output.js'
import { findPlaces } from './find-places.js'
import { MADE_UP, madeUpPlaces } from './places.js'
import { showBalancing, showPrefix, showStore, tell } from './tour.js'

export interface DemoOptions {
  peers: number
  key?: string
  prefix?: string
  keep?: boolean
}

export interface DemoFile {
  name: string
  stream: AsyncIterable<Buffer>
}

/** However this process ends, the cluster's janitor stops the peers and removes their data. */
export async function runDemo(file: DemoFile | undefined, given: DemoOptions): Promise<void> {
  const options = file ? given : { ...MADE_UP, ...given }
  await tell(`Starting ${options.peers} peers on this machine.`)
  const cluster = await LocalCluster.start(options.peers, { args: ['--http', '127.0.0.1:0'] })
  const opened: { close(): Promise<void> }[] = [cluster]
  try {
    await tell(`Open the dashboard now, to watch what follows: ${cluster.peers[0]?.url}`)
    const db = await connect({ peers: cluster.addresses, valueEncoding: 'view' })
    opened.unshift(db)
    const admin = await connectAdmin({ peers: cluster.addresses })
    opened.unshift(admin)
    await load(db, file, options.key)
    await showStore(db)
    const prefix = options.prefix ?? (await firstPrefix(db))
    const keys = await showPrefix(db, prefix)
    await showBalancing(db, admin, keys)
    const lookups = await findPlaces(db, prefix, keys[keys.length >> 1] ?? '')
    if (options.keep) await keep(cluster, lookups)
  } finally {
    for (const each of opened) await each.close()
  }
  await tell('', 'Stopped the peers and removed their data.')
}

async function load(db: Client<Uint8Array>, file: DemoFile | undefined, key: string | undefined): Promise<void> {
  const startMs = performance.now()
  const progress = progressReporter()
  const onProgress = (rows: number): void => progress(() => `Importing: ${counted(rows, 'row')}`)
  const { keysWritten, warnings } = await importFile(db, file?.stream ?? madeUpPlaces(), {
    key,
    fileName: file?.name,
    onProgress,
  })
  for (const warning of warnings) say(describeWarning(warning))
  const seconds = ((performance.now() - startMs) / 1000).toFixed(1)
  await tell(
    `Imported ${counted(keysWritten, file ? 'key' : 'made-up place')} in ${seconds} s. The peers spread them by themselves.`,
  )
}

/** Up to the first key's first slash, or else its first character. */
async function firstPrefix(db: Client<Uint8Array>): Promise<string> {
  for await (const key of db.keys({ limit: 1 })) return /^[^/]*\/|^./su.exec(key)?.[0] ?? ''
  return ''
}

async function keep(cluster: LocalCluster, lookups: string[]): Promise<void> {
  const peer = `--peer 127.0.0.1:${cluster.peers[0]?.port}`
  const commands = ['status', 'range --limit 10', 'put hello world', ...lookups].map(
    (command) => `  npx rangewave ${command} ${peer}`,
  )
  await tell('', 'The cluster is yours until you press Ctrl-C. In another terminal, try:', ...commands)
  await tell(`Its dashboard is at ${cluster.peers[0]?.url}`)
  await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')])
}
