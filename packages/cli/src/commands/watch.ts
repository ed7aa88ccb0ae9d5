import { invalid } from '@rangewave/protocol'
import type { Command } from 'commander'
import { clientCommand, type ClientOptions, givenTimeoutMs, withClient } from '../arguments/cluster-access.js'
import { addBounds, boundsOf, type BoundsOptions, keyOf } from '../arguments/keys.js'
import { examples, wholeNumber } from '../arguments/options.js'
import { shorten } from '../terminal/format.js'

interface Options extends ClientOptions, BoundsOptions {
  key?: string
  initial?: boolean
  cursor?: string
  limit?: number
}

/** A lone FROM is easily meant as one key or a prefix. */
function readyMessage(from: string | undefined, to: string | undefined, { prefix }: Options): string {
  if (!from || to !== undefined || prefix) return 'Watching for changes.'
  return `Watching for changes to every key from "${shorten(from, 100)}" on. For fewer, use --key or --prefix.`
}

async function watch(from: string | undefined, to: string | undefined, options: Options, self: Command): Promise<void> {
  const { key, prefix, initial, cursor, json, limit } = options
  if (key !== undefined && (from || to || prefix)) throw invalid('give --key, or FROM, TO and --prefix, not both')
  const keys = key === undefined ? boundsOf(from, to, options) : { key: keyOf(key, options) }
  const query = { ...keys, initial, cursor, timeout: givenTimeoutMs(self) }
  const { printEvents } = await import('../watch/print-events.js')
  await withClient(options, (db) =>
    printEvents(db, query, { json, limit, readyMessage: readyMessage(from, to, options) }),
  )
}

export function register(program: Command): void {
  addBounds(clientCommand(program, 'watch'))
    .description('print each change of a key, a prefix or a range, until Ctrl-C')
    .option('--key <key>', 'only this key')
    .option('--initial', 'first print the present rows, as puts')
    .option('--cursor <cursor>', 'go on after the event that had this cursor')
    .option('--limit <n>', 'end after this many puts and deletions', wholeNumber(1))
    .addHelpText(
      'after',
      examples(
        'rangewave watch --prefix config/ --initial',
        'rangewave watch --key jobs/done --limit 1       wait for one change',
        'rangewave watch --prefix order/ --json          each line has its cursor',
        'rangewave watch --cursor "$cursor" --json',
      ),
    )
    .action(watch)
}
