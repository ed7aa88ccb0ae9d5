import type { Command } from 'commander'
import { clientCommand, type ClientOptions, withClient } from '../arguments/cluster-access.js'
import { examples } from '../arguments/options.js'
import { limitOption } from '../arguments/paging.js'
import { writeEach } from '../terminal/output.js'
import { rowFormat, type RowOptions } from '../files/print-rows.js'

interface Options extends ClientOptions, RowOptions {
  limit?: number
}

async function search(name: string, words: string[], options: Options): Promise<void> {
  const { limit } = options
  await withClient(options, (db) => writeEach(db.search(name, words.join(' '), { limit }), rowFormat(options)))
}

export function register(program: Command): void {
  clientCommand(program, 'search <index> <words...>')
    .description('list the rows that have all the words, by a word index')
    .addOption(limitOption())
    .option('--keys-only', 'without values')
    .addHelpText(
      'after',
      examples(
        'rangewave search names san jose',
        "rangewave search names 'san jo*' --limit 20     a * ends a prefix; quote it",
        'rangewave search names athens OR patras',
        'rangewave search books title:dune --json        in one field only',
      ),
    )
    .action(search)
}
