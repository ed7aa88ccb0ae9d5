import { writeFile } from 'node:fs/promises'
import { fileError } from '@rangewave/client'
import { POLICIES, type PolicyName } from '@rangewave/protocol'
import { type Command, InvalidArgumentError } from 'commander'
import { examples, list, positiveNumber, wholeNumber } from '../arguments/options.js'
import type { BalanceOptions } from '../experiments/run-balance.js'
import { printResult } from '../terminal/output.js'
import { simCommand } from './sim.js'

function policies(text: string): PolicyName[] {
  return list(text).map((name) => {
    const policy = POLICIES.find((known) => known === name)
    if (!policy) throw new InvalidArgumentError(`Each must be one of ${POLICIES.join(', ')}.`)
    return policy
  })
}

function share(text: string): number {
  if (Number(text) >= 0 && Number(text) <= 1) return Number(text)
  throw new InvalidArgumentError('It must be a number from 0 to 1.')
}

async function balance(options: BalanceOptions & { out?: string; json?: boolean }): Promise<void> {
  const { runBalance } = await import('../experiments/run-balance.js')
  const { lines, svg, ...result } = await runBalance(options)
  await printResult(options, result, lines)
  if (options.out === undefined) return
  for (const [extension, content] of Object.entries({ svg, json: `${JSON.stringify(result)}\n` })) {
    const path = `${options.out}.${extension}`
    await writeFile(path, content).catch((error: unknown) => Promise.reject(fileError(`write ${path}`, error)))
  }
}

export function register(program: Command): void {
  simCommand(program, 'balance')
    .description('compare balancing policies in the experiments of their papers; figures are medians over the seeds')
    .option(
      '--workload <name>',
      'queries: pulse, zipf, moving, prefix; storage: zipfian, hotspot, shearstress',
      'pulse',
    )
    .option('--policy <names>', 'one or several (default: auto, or fibbing for storage)', policies)
    .option('--seed <n>', 'the first seed', wholeNumber(0), 1)
    .option('--seeds <n>', 'how many seeds to run', wholeNumber(1), 1)
    .option('--peers <n>', '(default: 500, or 256 for storage)', wholeNumber(2))
    .option(
      '--keys <n>',
      'stored keys (default: 100 a peer), or for storage, operations a phase (40 a peer)',
      wholeNumber(4),
    )
    .option('--load <keys-per-s>', 'over all peers (default: 50 a peer)', positiveNumber)
    .option('--threshold <keys-per-s>', "each peer's thres", positiveNumber, 60)
    .option('--width <percent>', 'of the keys that a pulse covers (default: 10, or 12 if moving)', positiveNumber)
    .option('--pulses <n>', 'stretches that the pulse is cut into', wholeNumber(1), 1)
    .option('--theta <exponent>', 'of zipf and prefix popularity', positiveNumber, 1)
    .option('--window <seconds>', 'that load is averaged over (default: 700, or 100 if moving)', positiveNumber)
    .option('--limit <seconds>', 'after which a run is given up', positiveNumber, 600)
    .option('--routed <share>', 'of queries that are really routed, and so carry hints', share, 0.2)
    .option('--out <path>', 'also write PATH.svg, with plots, and PATH.json')
    .option('--json', 'print every run as JSON')
    .addHelpText(
      'after',
      examples(
        'rangewave sim balance --peers 100 --policy auto,nixmig,item --out pulse',
        'rangewave sim balance --workload hotspot --peers 64',
      ),
    )
    .action(balance)
}
