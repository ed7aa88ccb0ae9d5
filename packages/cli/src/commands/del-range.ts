import { invalid } from '@rangewave/protocol'
import type { Command } from 'commander'
import { clientCommand, type ClientOptions, withClient } from '../arguments/cluster-access.js'
import { addBounds, boundsOf, type BoundsOptions } from '../arguments/keys.js'
import { examples } from '../arguments/options.js'
import { confirm } from '../terminal/confirm.js'
import { counted, formatNumber } from '../terminal/format.js'
import { printResult } from '../terminal/output.js'

interface Options extends ClientOptions, BoundsOptions {
  unbounded?: boolean
  yes?: boolean
}

async function delRange(from: string | undefined, to: string | undefined, options: Options): Promise<void> {
  const { unbounded, yes } = options
  const bounds = boundsOf(from, to, options)
  if (!unbounded && !bounds.prefix && !(bounds.gte && bounds.lt)) {
    throw invalid('give --prefix, or both FROM and TO; to delete to an end of the store, pass --unbounded')
  }
  const result = await withClient(options, async (db) => {
    if (!yes) {
      const [doomed, all] = await Promise.all([db.count(bounds), db.count()])
      if (doomed === 0) return { deleted: 0 }
      await confirm(`Delete ${formatNumber(doomed)} of the store's ${counted(all, 'key')} for good?`)
    }
    return db.deleteRange({ ...bounds, unbounded })
  })
  await printResult(options, result, [`Deleted ${counted(result.deleted, 'key')}.`])
}

export function register(program: Command): void {
  addBounds(clientCommand(program, 'del-range'))
    .description('delete the keys in a range or under a prefix, after asking')
    .option('--unbounded', 'allow a missing bound, and so delete to that end of the store')
    .option('--yes', 'do not ask')
    .addHelpText(
      'after',
      examples(
        'rangewave del-range --prefix tmp/                says how many, and asks',
        'rangewave del-range log/2023 log/2024 --yes',
        'rangewave del-range --unbounded                  every key',
      ),
    )
    .action(delRange)
}
