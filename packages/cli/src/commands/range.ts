import type { ByteClient, RangeOptions } from '@rangewave/client'
import { type Command, Option } from 'commander'
import { clientCommand, type ClientOptions, withClient } from '../arguments/cluster-access.js'
import { addBounds, boundsOf, type BoundsOptions } from '../arguments/keys.js'
import { consistencyOption, type ConsistencyOptions, examples, wholeNumber } from '../arguments/options.js'
import { jsonLine, textLine } from '../files/entry-formats.js'
import { printResult, say, write, writeEach } from '../terminal/output.js'

interface Options extends ClientOptions, BoundsOptions, ConsistencyOptions {
  limit?: number
  reverse?: boolean
  keysOnly?: boolean
  pageSize?: number
  pageToken?: string
}

async function printPage(db: ByteClient, query: RangeOptions, options: Options): Promise<void> {
  const { entries, nextPageToken } = await db.page({ ...query, limit: options.pageSize })
  const format = options.json ? jsonLine : textLine
  for (const entry of entries) await write(format(options.keysOnly ? { key: entry.key } : entry))
  if (nextPageToken === undefined) return
  if (options.json) await printResult(options, { nextPageToken })
  else say(`There is more: --page-token ${nextPageToken}`)
}

async function range(from: string | undefined, to: string | undefined, options: Options): Promise<void> {
  const { limit, reverse, consistency, pageToken } = options
  const query = { ...boundsOf(from, to, options), limit, reverse, consistency, pageToken }
  if (options.pageSize) return withClient(options, (db) => printPage(db, query, options))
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
    .addOption(
      new Option('--page-size <n>', 'this many, then a token for the rest')
        .argParser(wholeNumber(1))
        .conflicts('limit'),
    )
    .option('--page-token <token>', 'go on where a page ended, with its bounds and direction')
    .addOption(consistencyOption())
    .addHelpText(
      'after',
      examples(
        'rangewave range --prefix GR/',
        'rangewave range 2024-01 2024-02 --keys-only',
        'rangewave range --prefix log/ --reverse --limit 10 --json',
        'rangewave range --prefix GR/ --page-size 50',
      ),
    )
    .action(range)
}
