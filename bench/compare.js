// The same workloads, turn about, on three Rangewave peers and three etcd members. Only one of the two runs at a time.
// Usage: npm run bench -- [--rounds 3] [--seconds 5] [--ycsb] [--only rangewave] [--skip-etcdctl] [--range-mb N]
import { cpus } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { clientTarget, LocalCluster, measure, MIXES } from '@rangewave/cli'
import { connect } from '@rangewave/client'
import { median } from '@rangewave/sim'
import { etcdVersion, startEtcd } from './etcd.js'
import { awaitStillness, dataSet } from './support.js'

const RECORDS = 200_000
/** For both stores: a pause after the load, and an unmeasured start to each workload, longer while Node compiles it. */
const SETTLE_MS = 10_000
const WARM_UP_MS = { new: 8000, known: 1000 }

const { values } = parseArgs({
  options: {
    rounds: { type: 'string', default: '3' },
    seconds: { type: 'string', default: '5' },
    ycsb: { type: 'boolean' },
    only: { type: 'string' },
    'skip-etcdctl': { type: 'boolean' },
    'range-mb': { type: 'string' },
  },
})

const rate = (name, mix, inFlight) => ({ name, mix, inFlight, field: 'perSecond' })
const latency = (name, mix) => ({ name, mix, inFlight: 1, field: 'p50Ms' })
const cases = [
  { ...rate('put, 64 in flight, per second', 'put', 64), isNew: true },
  rate('put, 512 in flight, per second', 'put', 512),
  { ...rate('get, 64 in flight, per second', 'get', 64), isNew: true },
  { ...rate('scan of 100 keys, 16 in flight, per second', 'scan', 16), isNew: true },
  latency('one client, median put, ms', 'put'),
  latency('one client, median get, ms', 'get'),
  ...(values.ycsb ? [...'abcdef', 'hot'].map((mix) => rate(`YCSB ${mix}, 64 in flight, per second`, mix, 64)) : []),
]
const LOAD = { name: 'bulk load, rows per second', field: 'perSecond' }

async function startRangewave() {
  const cluster = await LocalCluster.start(3, { args: values['range-mb'] ? ['--range-mb', values['range-mb']] : [] })
  const db = await connect({ peers: cluster.addresses, valueEncoding: 'view' })
  return {
    target: clientTarget(db),
    spread: () => awaitStillness({ cluster, db }),
    close: () => db.close().then(() => cluster.close()),
  }
}

async function round(start) {
  const store = await start()
  try {
    const data = dataSet(RECORDS)
    const figures = new Map([[LOAD, await data.load(store.target)]])
    await Promise.all([sleep(SETTLE_MS), store.spread?.()])
    for (const each of cases) {
      const operation = data.operations(store.target, MIXES[each.mix])
      await measure(operation, { durationMs: WARM_UP_MS[each.isNew ? 'new' : 'known'], inFlight: each.inFlight })
      const result = await measure(operation, { durationMs: values.seconds * 1000, inFlight: each.inFlight })
      if (result.errors > 0) throw new Error(`${each.name}: ${result.errors} errors`)
      figures.set(each, result[each.field])
    }
    return figures
  } finally {
    await store.close()
  }
}

const stores = Object.entries({ rangewave: startRangewave, etcd: startEtcd }).filter(
  ([name]) => (values.only ?? name) === name,
)
if (values.only !== 'rangewave' && !etcdVersion()) {
  console.error('etcd is not on the PATH. On Debian or Ubuntu: sudo apt-get install etcd-server etcd-client')
  process.exit(2)
}

const show = (figure) => (figure < 100 ? figure.toFixed(2) : Math.round(figure).toLocaleString('en'))
const rounds = { rangewave: [], etcd: [] }
for (let number = 1; number <= values.rounds; number++) {
  for (const [name, start] of stores) {
    rounds[name].push(await round(start))
    console.error(`round ${number}, ${name}: ${[...rounds[name].at(-1).values()].map(show).join('  ')}`)
  }
}

const figuresOf = (name, each) => rounds[name].map((figures) => figures.get(each))
const cell = (figures) => `${show(median(figures))} (${show(Math.min(...figures))}–${show(Math.max(...figures))})`
console.log(
  `${cpus().length} × ${cpus()[0].model}, Node ${process.version}, ${etcdVersion()}, medians of ${values.rounds}\n`,
)
const headings = values.only ? ['Workload', values.only] : ['Workload', 'Rangewave', 'etcd', 'Times as fast']
console.log(`| ${headings.join(' | ')} |\n${'| --- '.repeat(headings.length)}|`)
for (const each of [LOAD, ...cases]) {
  const [ours, theirs] = [figuresOf('rangewave', each), figuresOf('etcd', each)]
  const ratio = median(ours) / median(theirs)
  const faster = each.field === 'perSecond' ? ratio : 1 / ratio
  const cells = values.only ? [cell([...ours, ...theirs])] : [cell(ours), cell(theirs), faster.toFixed(1)]
  console.log(`| ${[each.name, ...cells].join(' | ')} |`)
}

if (values.only !== 'rangewave' && !values['skip-etcdctl']) {
  console.error("\nThe Node client may limit etcd, so here is etcd's own check, which takes a minute:")
  const etcd = await startEtcd()
  const { stdout, error } = etcd.etcdctl('check', 'perf', '--load=l')
  if (error) console.error(`etcdctl did not run (${error.code}). On Debian or Ubuntu: sudo apt-get install etcd-client`)
  else console.log(stdout.match(/^(PASS|FAIL).*/gm)?.join('\n') ?? stdout)
  await etcd.close()
}
