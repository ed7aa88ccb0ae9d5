import type { Command } from 'commander'
import { clientCommand, type ClientOptions, withClient } from '../cluster-access.js'
import { jsonLine, textLine } from '../files/entry-formats.js'
import { addBounds, boundsOf, type BoundsOptions } from '../key-arguments.js'
import { consistencyOption, type ConsistencyOptions, examples, wholeNumber } from '../options.js'
import { writeEach } from '../terminal/output.js'

interface Options extends ClientOptions, BoundsOptions, ConsistencyOptions {
  limit?: number
  reverse?: boolean
  keysOnly?: boolean
}

async function range(from: string | undefined, to: string | undefined, options: Options): Promise<void> {
  const { limit, reverse, consistency } = options
  const query = { ...boundsOf(from, to, options), limit, reverse, consistency }
  const format = options.json ? jsonLine : textLine
  await withClient(options, (db) =>
    options.keysOnly ? writeEach(db.keys(query), (key) => format({ key })) : writeEach(db.range(query), format),
  )
}

export function register(program: Command): void {
  addBounds(clientCommand(program, 'range'))
    .description('list keys in byte order, each with a tab and its value')
    .option('--limit <n>', 'at most this many', wholeNumber(0))
    .option('--reverse', 'from the last key to the first')
    .option('--keys-only', 'without values')
    .addOption(consistencyOption())
    .addHelpText(
      'after',
      examples(
        'rangewave range --prefix GR/',
        'rangewave range 2024-01 2024-02 --keys-only',
        'rangewave range --prefix log/ --reverse --limit 10 --json',
      ),
    )
    .action(range)
}
