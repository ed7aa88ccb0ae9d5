import { invalid } from '@rangewave/protocol'
import { type Command, Option } from 'commander'
import { clientCommand, type ClientOptions, givenTimeoutMs, withClient } from '../arguments/cluster-access.js'
import { addKeyOptions, keyOf, type KeyOptions } from '../arguments/keys.js'
import { examples, list } from '../arguments/options.js'
import { buildIndex } from '../indexes/build-index.js'
import { indexJson, indexTable } from '../indexes/index-view.js'
import { counted } from '../terminal/format.js'
import { printResult, say } from '../terminal/output.js'

interface CreateOptions extends ClientOptions, KeyOptions {
  prefix: string
  fields?: string[]
  text?: string[]
  unique?: boolean
}

async function create(name: string, options: CreateOptions, self: Command): Promise<void> {
  const { fields, text, unique } = options
  if (!fields && !text) throw invalid('give --fields for an index to query, or --text for one to search')
  const definition = { prefix: keyOf(options.prefix, options), fields, text, unique }
  const timeout = givenTimeoutMs(self)
  const index = await withClient(options, (db) => buildIndex(db, name, { ...definition, timeout }))
  await printResult(options, indexJson(index), [`Index ${name} is ready.`])
  const { rows = 0, indexed = 0 } = index.built ?? {}
  if (rows === 0) say('No key has this prefix yet, so the index is empty.')
  else if (indexed < rows)
    say(
      `It has ${indexed.toLocaleString('en')} of ${counted(rows, 'row')}. The others lack the field, whose case matters, or are not JSON.`,
    )
}

async function listIndexes(options: ClientOptions): Promise<void> {
  const indexes = await withClient(options, (db) => db.indexes())
  if (indexes.length === 0 && !options.json) return say('There are no indexes.')
  await printResult(options, { indexes: indexes.map(indexJson) }, indexTable(indexes))
}

async function drop(name: string, options: ClientOptions): Promise<void> {
  const result = await withClient(options, (db) => db.dropIndex(name))
  await printResult(options, result, [result.dropped ? `Dropped index ${name}.` : `There is no index named ${name}.`])
}

export function register(program: Command): void {
  const index = program
    .command('index')
    .description('create, list or drop the indexes that query and search use')
    .addHelpText(
      'after',
      examples(
        'rangewave index create by-place --prefix city/ --fields country,lat',
        'rangewave index list',
        'rangewave index help create',
      ),
    )

  addKeyOptions(clientCommand(index, 'create <name>'))
    .description('index the JSON values under a prefix, and wait until that is done')
    .requiredOption('--prefix <prefix>', "the keys to index, or '' for all")
    .option('--fields <names>', 'for query: fields to sort by, comma-separated', list)
    .addOption(
      new Option('--text <names>', 'for search: fields whose words to index, comma-separated')
        .argParser(list)
        .conflicts(['fields', 'unique']),
    )
    .option('--unique', 'refuse two rows with the same values in all the fields')
    .addHelpText(
      'after',
      '\nIt waits without limit unless given --timeout. That and Ctrl-C end the wait, not the build.',
    )
    .addHelpText(
      'after',
      examples(
        'rangewave index create by-place --prefix city/ --fields country,lat',
        'rangewave index create by-email --prefix user/ --fields contact.email --unique',
        'rangewave index create names --prefix city/ --text name',
      ),
    )
    .action(create)

  clientCommand(index, 'list')
    .description('show each index, and how far its build is')
    .addHelpText('after', examples('rangewave index list', 'rangewave index list --json'))
    .action(listIndexes)

  clientCommand(index, 'drop <name>')
    .description('remove an index, if it exists; the rows stay')
    .addHelpText('after', examples('rangewave index drop names'))
    .action(drop)
}
