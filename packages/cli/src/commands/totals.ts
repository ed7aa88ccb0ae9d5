import { type Command, Option } from 'commander'
import { clientCommand, type ClientOptions, withClient } from '../arguments/cluster-access.js'
import { addBounds, boundsOf, type BoundsOptions } from '../arguments/keys.js'
import { consistencyOption, type ConsistencyOptions, examples, wholeNumber } from '../arguments/options.js'
import { counted, formatBytes, shorten } from '../terminal/format.js'
import { printResult, say, write } from '../terminal/output.js'
import { rowFormat } from '../files/print-rows.js'

type Options = ClientOptions & BoundsOptions & ConsistencyOptions

async function count(
  from: string | undefined,
  to: string | undefined,
  options: Options & { estimate?: boolean },
): Promise<void> {
  if (options.estimate) return estimate(from, to, options)
  const query = { ...boundsOf(from, to, options), consistency: options.consistency }
  const count = await withClient(options, (db) => db.count(query))
  await printResult(options, { count }, [String(count)])
}

async function estimate(from: string | undefined, to: string | undefined, options: Options): Promise<void> {
  const bounds = boundsOf(from, to, options)
  const { keys, bytes } = await withClient(options, (db) => db.estimate(bounds))
  await printResult(options, { keys, bytes }, [`About ${counted(keys, 'key')} (${formatBytes(bytes)}).`])
}

async function quantiles(
  parts: number,
  from: string | undefined,
  to: string | undefined,
  options: ClientOptions & BoundsOptions,
): Promise<void> {
  const bounds = boundsOf(from, to, options)
  const keys = await withClient(options, (db) => db.quantiles(parts, bounds))
  const format = rowFormat(options)
  await write(keys.map((key) => format({ key })).join(''))
}

async function aggregate(
  from: string | undefined,
  to: string | undefined,
  options: Options & { field: string },
): Promise<void> {
  const { field, consistency } = options
  const query = { ...boundsOf(from, to, options), field, consistency }
  const totals = await withClient(options, (db) => db.aggregate(query))
  const lines = Object.entries(totals).map(([name, value]) => `${name.padEnd(9)}${String(value ?? '-')}`)
  await printResult(options, totals, lines)
  if (totals.count === 0 && totals.skipped > 0) {
    say(`No number was found in "${shorten(field, 100)}" in ${counted(totals.skipped, 'row')}. Check the field's name.`)
  }
}

export function register(program: Command): void {
  addBounds(clientCommand(program, 'count'))
    .description('count keys, on the peers')
    .addOption(new Option('--estimate', 'about how many keys and bytes, quickly at any size').conflicts('consistency'))
    .addOption(consistencyOption())
    .addHelpText(
      'after',
      examples(
        'rangewave count',
        'rangewave count --prefix GR/',
        'rangewave count 2024-01 2024-02',
        'rangewave count --prefix log/ --estimate',
      ),
    )
    .action(count)

  addBounds(clientCommand(program, 'quantiles').argument('<parts>', 'how many parts, up to 1,000', wholeNumber(1)))
    .description('print the keys that cut a range into about equal parts')
    .addHelpText(
      'after',
      examples(
        'rangewave quantiles 2                  the median key',
        'rangewave quantiles 4 --prefix GR/     three keys',
      ),
    )
    .action(quantiles)

  addBounds(clientCommand(program, 'aggregate'))
    .description('count, sum, min, max and mean of a JSON field, on the peers')
    .requiredOption('--field <name>', 'holds a number, or text such as "37.98"; other rows are counted as skipped')
    .addOption(consistencyOption())
    .addHelpText(
      'after',
      examples(
        'rangewave aggregate --prefix GR/ --field lat',
        'rangewave aggregate --prefix order/ --field price.net --json',
      ),
    )
    .action(aggregate)
}
