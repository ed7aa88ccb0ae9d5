import type { Command } from 'commander'
import { clientCommand, type ClientOptions, withClient } from '../arguments/cluster-access.js'
import { addFieldValues, type FieldValueOptions, fieldValuesOf } from '../arguments/field-values.js'
import { examples } from '../arguments/options.js'
import { limitOption, pageSizeOption, type PagingOptions } from '../arguments/paging.js'
import { writeEach } from '../terminal/output.js'
import { printPage, rowFormat, type RowOptions } from '../files/print-rows.js'

interface Options extends ClientOptions, FieldValueOptions, PagingOptions, RowOptions {
  reverse?: boolean
}

async function query(name: string, values: string[], options: Options): Promise<void> {
  const { limit, reverse, pageSize, pageToken } = options
  const asked = { ...fieldValuesOf(values, options), reverse, pageToken }
  await withClient(options, async (db) => {
    if (pageSize) await printPage(await db.queryPage(name, { ...asked, limit: pageSize }), options)
    else await writeEach(db.query(name, { ...asked, limit }), rowFormat(options))
  })
}

export function register(program: Command): void {
  addFieldValues(clientCommand(program, 'query <index>'))
    .description("list the rows that a field index finds, in the index's order")
    .addOption(limitOption())
    .option('--reverse', 'from the last row to the first')
    .option('--keys-only', 'without values')
    .addOption(pageSizeOption())
    .option('--page-token <token>', 'go on where a page ended, with its values and direction')
    .addHelpText(
      'after',
      examples(
        'rangewave query by-place GR',
        'rangewave query by-place AR --gte -35 --lt -34 --keys-only',
        'rangewave query by-place --eq GR --reverse --limit 10 --json',
        'rangewave query by-place GR --page-size 50',
        'rangewave query by-paid true --json-values',
      ),
    )
    .action(query)
}
