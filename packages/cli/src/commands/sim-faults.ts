import { invalid } from '@rangewave/protocol'
import type { LogLine, Coverage, WorkloadName } from '@rangewave/sim'
import type { Command } from 'commander'
import { examples, wholeNumber } from '../arguments/options.js'
import { No } from '../terminal/exit.js'
import { counted } from '../terminal/format.js'
import { printResult, progressReporter, say } from '../terminal/output.js'
import { simCommand } from './sim.js'

interface Options {
  seed: number
  count: number
  workload?: string
  trace?: boolean
  json?: boolean
}

function trace(atMs: number, { machine, message, fields }: LogLine): void {
  const text = JSON.stringify(fields, (_, value: unknown) => (value instanceof Error ? value.message : value))
  say(`${atMs.toFixed(1).padStart(9)} ${machine.name} ${message} ${text}`)
}

async function faults(options: Options): Promise<void> {
  const { runFaults, WORKLOADS } = await import('@rangewave/sim')
  if (options.workload !== undefined && !Object.hasOwn(WORKLOADS, options.workload)) {
    throw invalid(`--workload must be one of ${Object.keys(WORKLOADS).join(', ')}`)
  }
  const setup = { workload: options.workload as WorkloadName | undefined, trace: options.trace ? trace : undefined }
  const progress = progressReporter()
  const failures: { seed: number; workload: string; violations: string[] }[] = []
  const reached: Coverage = {}
  let operations = 0
  for (let done = 0; done < options.count; done++) {
    progress(() => `${done} of ${options.count} seeds, ${failures.length} failed`)
    const { seed, workload, violations, ...run } = await runFaults(options.seed + done, setup)
    if (violations.length > 0) failures.push({ seed, workload, violations })
    operations += run.operations
    for (const [path, times] of Object.entries({ ...run.paths, [`workload: ${workload}`]: 1 })) {
      reached[path] = (reached[path] ?? 0) + times
    }
  }
  const paths = Object.entries(reached).sort(([a], [b]) => (a < b ? -1 : 1))
  await printResult(options, { seeds: options.count, operations, failures, paths: Object.fromEntries(paths) }, [
    ...paths.map(([path, times]) => `${String(times).padStart(9)}  ${path}`),
    ...failures.flatMap(({ seed, workload, violations }) => [
      `seed ${seed} (${workload}) failed:`,
      ...violations.flatMap((violation) => violation.split('\n')).map((line) => `  ${line}`),
    ]),
    `${options.count - failures.length} of ${counted(options.count, 'seed')} passed, with ${counted(operations, 'operation')}`,
  ])
  const [first] = failures
  if (first)
    throw new No(`replay it with: rangewave sim faults --seed ${first.seed} --workload ${first.workload} --trace`)
}

export function register(program: Command): void {
  simCommand(program, 'faults')
    .description('check the guarantees under crashes, partitions and moves; exit 1 on a violation')
    .option('--seed <n>', 'the first seed; a seed always replays the same run', wholeNumber(0), 1)
    .option('--count <n>', 'how many seeds to run', wholeNumber(1), 1)
    .option('--workload <name>', 'registers, bank, and so on; by default each seed draws one')
    .option('--trace', "print every peer's log")
    .option('--json', 'print the result as JSON')
    .addHelpText('after', examples('rangewave sim faults --count 100', 'rangewave sim faults --seed 17 --trace'))
    .action(faults)
}
