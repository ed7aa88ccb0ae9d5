// Watches and counters, turn about, on three Rangewave peers and three etcd members. Only one of the two runs at a time.
// Usage: npm run bench:watch -- [--rounds 3] [--seconds 5] [--only rangewave]
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { LocalCluster, measure } from '@rangewave/cli'
import { connect } from '@rangewave/client'
import { median } from '@rangewave/sim'
import { etcdVersion, startEtcd } from './etcd.js'
import { printTable } from './support.js'

const WATCHERS = 1000
const WRITERS = 16
const INCREMENTERS = 32
/** Unmeasured, for both stores, while Node compiles the workload. */
const WARM_UP_MS = 5000
const VALUE = Buffer.alloc(100, 'v')

const { values } = parseArgs({
  options: {
    rounds: { type: 'string', default: '3' },
    seconds: { type: 'string', default: '5' },
    only: { type: 'string' },
  },
})
const durationMs = 1000 * values.seconds

async function rangewave() {
  const cluster = await LocalCluster.start(3)
  async function open() {
    const db = await connect({ peers: cluster.addresses, valueEncoding: 'view' })
    return {
      put: (key) => db.put(key, VALUE),
      increment: (key) => db.increment(key),
      count: async (key) => Number((await db.get(key)).toString()),
      async watch(prefix, onPut) {
        const events = db.watch({ prefix })
        await events.next()
        const following = (async () => {
          for await (const event of events) onPut(event.key)
        })()
        return () => events.return().then(() => following)
      },
      close: () => db.close(),
    }
  }
  return { open, close: () => cluster.close() }
}

async function etcd() {
  const members = await startEtcd()
  function open() {
    const client = members.newClient()
    return {
      put: (key) => client.kv.put({ key: Buffer.from(key), value: VALUE }),
      /** A swap that fails brings the present row, so a retry is one request. */
      async increment(name) {
        const key = Buffer.from(name)
        for (let [row] = (await client.kv.range({ key })).kvs; ;) {
          const { succeeded, responses } = await client.kv.txn({
            compare: [{ key, target: 'Mod', result: 'Equal', mod_revision: row?.mod_revision ?? 0 }],
            success: [{ request_put: { key, value: Buffer.from(String(Number(row?.value ?? 0) + 1)) } }],
            failure: [{ request_range: { key } }],
          })
          if (succeeded) return
          row = responses[0].response_range.kvs[0]
        }
      },
      count: (key) => client.get(key).number(),
      async watch(prefix, onPut) {
        const watcher = await client.watch().prefix(prefix).create()
        watcher.on('put', ({ key }) => onPut(key.toString()))
        return () => watcher.cancel()
      },
      close: () => client.close(),
    }
  }
  return { open, close: members.close }
}

async function withClients(store, count, use) {
  const clients = await Promise.all(Array.from({ length: count }, store.open))
  try {
    return await use(clients)
  } finally {
    await Promise.all(clients.map((client) => client.close()))
  }
}

/** One client puts, one at a time, and another watches. */
const putToEvent = (store) =>
  withClients(store, 2, async ([writer, reader]) => {
    let arrived
    const stop = await reader.watch('latency/', () => arrived(performance.now()))
    const delays = []
    for (const fromMs = performance.now() + WARM_UP_MS; performance.now() < fromMs + durationMs;) {
      const startMs = performance.now()
      const [eventMs] = await Promise.all([new Promise((resolve) => (arrived = resolve)), writer.put('latency/key')])
      if (startMs >= fromMs) delays.push(eventMs - startMs)
    }
    await stop()
    return median(delays)
  })

/** A writer waits until every watcher has had its last put, so no backlog grows and no event goes uncounted. */
const fanOut = (clientCount) => (store) =>
  withClients(store, 1 + clientCount, async ([writer, ...readers]) => {
    const waiting = new Map()
    const onPut = (key) => {
      const put = waiting.get(key)
      if (++put.events === WATCHERS) put.resolve()
    }
    const stops = await Promise.all(
      Array.from({ length: WATCHERS }, (_, index) => readers[index % clientCount].watch('fan/', onPut)),
    )
    let puts = 0
    async function putAndDeliver() {
      const key = `fan/${puts++}`
      await Promise.all([new Promise((resolve) => waiting.set(key, { events: 0, resolve })), writer.put(key)])
      waiting.delete(key)
    }
    const { perSecond } = await warmed(putAndDeliver, WRITERS)
    await Promise.all(stops.map((stop) => stop()))
    return WATCHERS * perSecond
  })

const increments = (store) =>
  withClients(store, INCREMENTERS, async (clients) => {
    const idle = [...clients]
    let made = 0
    async function increment() {
      const client = idle.pop()
      await client.increment('counter')
      idle.push(client)
      made++
    }
    const { perSecond } = await warmed(increment, INCREMENTERS)
    const counted = await clients[0].count('counter')
    if (counted !== made) throw new Error(`${made} increments left the counter at ${counted}`)
    return perSecond
  })

async function warmed(operation, inFlight) {
  await measure(operation, { durationMs: WARM_UP_MS, inFlight })
  const result = await measure(operation, { durationMs, inFlight })
  if (result.errors > 0) throw new Error(`${result.errors} errors`)
  return result
}

const cases = [
  { name: "From a put's call to its event, median, ms", run: putToEvent, isDelay: true },
  { name: '1,000 watchers on one client, events per second', run: fanOut(1) },
  { name: '1,000 watchers on 50 clients, events per second', run: fanOut(50) },
  { name: '32 clients on one counter, increments per second', run: increments },
]

if (values.only !== 'rangewave' && !etcdVersion()) {
  console.error('etcd is not on the PATH. On Debian or Ubuntu: sudo apt-get install etcd-server')
  process.exit(2)
}

const show = (figure) => (figure < 100 ? figure.toFixed(2) : Math.round(figure).toLocaleString('en'))
const rounds = { rangewave: [], etcd: [] }
for (let number = 1; number <= values.rounds; number++) {
  for (const [name, start] of Object.entries({ rangewave, etcd })) {
    if ((values.only ?? name) !== name) continue
    const store = await start()
    const figures = []
    try {
      await sleep(WARM_UP_MS)
      for (const { run } of cases) figures.push(await run(store))
    } finally {
      await store.close()
    }
    rounds[name].push(figures)
    console.error(`round ${number}, ${name}: ${figures.map(show).join('  ')}`)
  }
}

const cell = (figures) =>
  figures.length ? `${show(median(figures))} (${show(Math.min(...figures))}–${show(Math.max(...figures))})` : ''
printTable(
  ['Workload', 'Rangewave', 'etcd', 'Times as fast'],
  cases.map(({ name, isDelay }, index) => {
    const [ours, theirs] = [rounds.rangewave, rounds.etcd].map((all) => all.map((figures) => figures[index]))
    const ratio = median(ours) / median(theirs)
    return [name, cell(ours), cell(theirs), values.only ? '' : (isDelay ? 1 / ratio : ratio).toFixed(1)]
  }),
)
