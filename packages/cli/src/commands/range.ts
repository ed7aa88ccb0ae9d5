import type { RangeOptions } from '@rangewave/client'
import type { Command } from 'commander'
import { clientCommand, type ClientOptions, withClient } from '../arguments/cluster-access.js'
import { addBounds, boundsOf, type BoundsOptions } from '../arguments/keys.js'
import { consistencyOption, type ConsistencyOptions, examples } from '../arguments/options.js'
import { limitOption, pageSizeOption, type PagingOptions } from '../arguments/paging.js'
import { type RowSource, type SnapshotOption, snapshotOption, withSnapshot } from '../arguments/snapshot.js'
import { writeEach } from '../terminal/output.js'
import { printPage, rowFormat, type RowOptions } from '../files/print-rows.js'

interface Options extends ClientOptions, BoundsOptions, ConsistencyOptions, PagingOptions, RowOptions, SnapshotOption {
  reverse?: boolean
}

function printRows(source: RowSource, query: RangeOptions, options: Options): Promise<void> {
  const format = rowFormat(options)
  if (options.keysOnly) return writeEach(source.keys(query), (key) => format({ key }))
  return writeEach(source.range(query), format)
}

async function range(from: string | undefined, to: string | undefined, options: Options): Promise<void> {
  const { limit, reverse, consistency, pageSize, pageToken } = options
  const bounds = boundsOf(from, to, options)
  const query = { ...bounds, limit, reverse, consistency, pageToken }
  await withClient(options, async (db) => {
    if (options.snapshot) await withSnapshot(db, bounds, (snapshot) => printRows(snapshot, { limit, reverse }, options))
    else if (pageSize) await printPage(await db.page({ ...query, limit: pageSize }), options)
    else await printRows(db, query, options)
  })
}

export function register(program: Command): void {
  addBounds(clientCommand(program, 'range'))
    .description('list keys in byte order, each with a tab and its value')
    .addOption(limitOption())
    .option('--reverse', 'from the last key to the first')
    .option('--keys-only', 'without values')
    .addOption(pageSizeOption())
    .option('--page-token <token>', 'go on where a page ended, with its bounds and direction')
    .addOption(consistencyOption())
    .addOption(snapshotOption().conflicts(['pageSize', 'pageToken', 'consistency']))
    .addHelpText(
      'after',
      examples(
        'rangewave range --prefix GR/',
        'rangewave range 2024-01 2024-02 --keys-only',
        'rangewave range --prefix log/ --reverse --limit 10 --json',
        'rangewave range --prefix GR/ --page-size 50',
        'rangewave range --prefix account/ --snapshot',
      ),
    )
    .action(range)
}
