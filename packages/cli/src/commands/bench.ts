import { randomInt } from 'node:crypto'
import type { ByteClient } from '@rangewave/client'
import { invalid } from '@rangewave/protocol'
import { type Command, InvalidArgumentError } from 'commander'
import { clientCommand, type ClientOptions, withClient } from '../arguments/cluster-access.js'
import { examples, list, positiveNumber, wholeNumber } from '../arguments/options.js'
import type { Measurement } from '../bench/measure.js'
import { MIXES, type MixName } from '../bench/mixes.js'
import { counted, formatNumber } from '../terminal/format.js'
import { printResult, progressReporter, say } from '../terminal/output.js'

interface Options extends ClientOptions {
  workload: MixName[]
  records: number
  valueBytes: number
  seconds: number
  concurrency: number
  rate?: number
  prefix?: string
  keep?: boolean
}

type Result = Measurement & { workload: string }

const COLUMNS = ['workload', 'ops/s', 'p50 ms', 'p99 ms', 'max ms', 'errors']

async function bench(options: Options): Promise<void> {
  const { prefix = `bench-${randomInt(36 ** 2, 36 ** 3).toString(36)}/` } = options
  const stop = new AbortController()
  const interrupt = (): void => stop.abort()
  await withClient(options, async (db) => {
    if (prefix === '' || (await db.count({ prefix })) > 0) {
      throw invalid(`bench overwrites and deletes its keys, so it needs a --prefix of its own, not "${prefix}"`)
    }
    process.once('SIGINT', interrupt)
    try {
      await runAll(db, prefix, options, stop.signal)
    } finally {
      process.off('SIGINT', interrupt)
      if (options.keep) say(`The keys are under ${prefix}`)
      else await db.deleteRange({ prefix })
    }
  })
}

async function runAll(db: ByteClient, prefix: string, options: Options, signal: AbortSignal): Promise<void> {
  const { clientTarget, DataSet, measure } = await import('../bench/index.js')
  const { records, seconds, rate, concurrency: inFlight } = options
  const progress = progressReporter()
  const target = clientTarget(db, signal)
  const data = new DataSet(prefix, records, options.valueBytes, Math.random)
  const rowsPerSecond = await data.load(target, (rows) => progress(() => `loading: ${counted(rows, 'row')}`))
  const results: Result[] = []
  for (const workload of options.workload) {
    if (signal.aborted) break
    const onProgress = (operations: number, elapsedMs: number): void =>
      progress(
        () => `${workload}: ${Math.floor(elapsedMs / 1000)} of ${seconds} s, ${counted(operations, 'operation')}`,
      )
    const pace = { durationMs: seconds * 1000, inFlight, rate, signal, onProgress }
    results.push({ workload, ...(await measure(data.operations(target, MIXES[workload]), pace)) })
  }
  await printResult(options, { prefix, load: { rows: records, rowsPerSecond }, results }, [
    `Loaded ${counted(records, 'row')} at ${formatNumber(rowsPerSecond)} a second.`,
    ...[COLUMNS, ...results.map(cellsOf)].map((cells) => cells.map((cell) => cell.padStart(9)).join(' ')),
  ])
}

function cellsOf({ workload, perSecond, p50Ms, p99Ms, maxMs, errors }: Result): string[] {
  return [workload, formatNumber(perSecond), ...[p50Ms, p99Ms, maxMs].map((ms) => ms.toFixed(2)), formatNumber(errors)]
}

function mixNames(text: string): MixName[] {
  const names = list(text.toLowerCase())
  if (names.every((name): name is MixName => Object.hasOwn(MIXES, name))) return names
  throw new InvalidArgumentError(`Each must be one of ${Object.keys(MIXES).join(', ')}.`)
}

export function register(program: Command): void {
  const mixes = Object.entries(MIXES).map(([name, { about }]) => `  ${name.padEnd(5)} ${about}`)
  clientCommand(program, 'bench')
    .description('load rows under a prefix of its own, measure YCSB workloads on them, and delete them')
    .option('--workload <names>', 'comma-separated, from the list below', mixNames, mixNames('a,b,c,d,e,f,hot'))
    .option('--records <n>', 'rows to load', wholeNumber(100), 100_000)
    .option('--value-bytes <n>', 'the size of a value', wholeNumber(0), 100)
    .option('--seconds <n>', 'how long each workload runs', positiveNumber, 10)
    .option('--concurrency <n>', 'operations in flight; with --rate, the most', wholeNumber(1), 64)
    .option('--rate <n>', 'operations a second, in place of a closed loop', positiveNumber)
    .option('--prefix <p>', 'an unused key prefix (default: bench-, and three random characters)')
    .option('--keep', 'leave the rows in the store')
    .addHelpText('after', `\nWorkloads:\n${mixes.join('\n')}`)
    .addHelpText('after', examples('rangewave bench', 'rangewave bench --workload hot --seconds 60 --rate 2000'))
    .action(bench)
}
